import subprocess

import pytest

from tests.support.programs import require


def unshare(*kinds):
    """The command prefix for namespaces of our own; skips the test where none can be made."""
    prefix = [require("unshare"), "--user", "--map-root-user", *kinds]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip(f"this machine does not allow unshare {' '.join(kinds)}")
    return prefix


def enter(pid, *kinds):
    return [require("nsenter"), "--target", str(pid), "--preserve-credentials", "--user", *kinds]


def mounted(mount):
    return [*unshare("--mount"), "sh", "-c", f'{mount} && exec "$@"', "sh"]


def with_hosts(folder, addresses):
    """The command prefix for a program that alone sees these names in /etc/hosts."""
    hosts = folder / "hosts"
    hosts.write_text("".join(f"{address} {name}\n" for name, address in addresses.items()))
    return [*unshare("--mount"), "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', hosts]
