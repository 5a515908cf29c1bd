"""The code blocks of a page of the manual, for tests that follow it from top to bottom."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
FENCE = re.compile(r"^ *(```|~~~) *(\w*)[^\n]*\n(.*?)^ *\1", re.M | re.S)


class Page:
    """Each block must be taken, in order. Leaving the `with` fails if one was not."""

    def __init__(self, path):
        self.text = (ROOT / path).read_text()
        self._left = [(kind, code) for _, kind, code in FENCE.findall(self.text)]

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        assert error or not self._left, f"no test runs this block:\n{self._left[0][1]}"

    def take(self, kind, words):
        """The next block, which must be of this kind and have these words."""
        found, code = self._left.pop(0)
        assert found == kind and words in code, f"no test runs this block:\n{code}"
        return code

    def sh(self, words):
        return self.take("sh", words)

    def toml(self):
        return self.take("toml", "")

    def skip(self, block, *, needs):
        """Names the whole of a block that cannot run here, and says why."""
        assert needs
        assert re.sub(r" +#.*", "", self.sh("")).strip() == block

    def shows(self, output):
        """The next block is what the command printed: each line is the start of one of its own."""
        printed = [" ".join(line.split()) for line in output.splitlines()]
        for line in self.take("text", "").splitlines():
            assert any(each.startswith(" ".join(line.split())) for each in printed), output

    def inline_commands(self):
        """The commands in sentences and tables, each once."""
        prose = FENCE.sub("", self.text)
        return list(dict.fromkeys(re.findall(r"`(satcached [^`]+)`", prose)))
