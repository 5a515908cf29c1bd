import random

from tests.support.soak import rounds

TOKENS = [
    b"\0",
    b"\xff",
    b"\r\n",
    b"-",
    b"9" * 30,
    b"1e999",
    b"nan",
    b'"',
    b"[",
    b"{}",
    b"null",
    b",",
]


def mutants(original, count=None):
    """Seeded copies of `original`, each with a few bytes changed, added, dropped or repeated."""
    for seed in range(count or rounds(200, 20_000)):
        rng, data = random.Random(seed), bytearray(original)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(min(len(data), rng.choice([200, len(data)])) + 1)
            piece = data[rng.randrange(len(data) + 1) :][: rng.randrange(12)]
            new = rng.choice([rng.randbytes(1), rng.choice(TOKENS), b"", piece])
            data[at : at + rng.choice([0, 1, 1, 4])] = new
        yield bytes(data)
