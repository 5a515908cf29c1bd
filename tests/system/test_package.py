"""The Debian package, from its install to its purge, on a booted system with no network."""

import json
import re
import subprocess
import sys

import pytest

from tests.support import release
from tests.support.programs import require
from tests.system.machine import Machine, wait_for
from tests.system.package import (
    CONFIG,
    IMPORT_EVERYTHING,
    INSTALL,
    TILE,
    get,
    import_tile,
    install,
    status,
)

SETTINGS = f"sha256sum {CONFIG} /etc/satcached/secret"
FILES_OF_OTHERS = "find /var/lib/satcached ! -user satcached"


@pytest.fixture(scope="module")
def installed(deb):
    """Shared by the tests that leave the package in place."""
    with Machine() as machine:
        install(machine, deb, "bash-completion", "zsh", "fish")
        yield machine


def as_user(name, command):
    return f"runuser --login {name} --command '{command}'"


def test_one_command_gives_a_running_service(installed):
    units = "satcached.service satcached.socket"
    assert installed.run(f"systemctl is-active {units}").split() == ["active"] * 2
    assert installed.run(f"systemctl is-enabled {units}").split() == ["enabled"] * 2
    assert status(installed)["problems"] == []
    assert installed.run("stat -c '%a %U %G' /etc/satcached/secret") == "640 root satcached\n"
    assert b"Leaflet" in get(installed, "/ui/leaflet.js")


def test_every_module_loads_from_its_byte_code(installed):
    said = installed.run("python3 -BISv - 2>&1", stdin=IMPORT_EVERYTHING)
    loaded = re.findall(r"# code object from '?(/usr/lib/satcached/[^'\n]+)", said)
    assert len(loaded) > 300
    assert [path for path in loaded if not path.endswith(".pyc")] == []


def test_a_raster_is_refused_with_the_way_to_import_it(installed):
    assert not re.search("rasterio|numpy", installed.run("ls /usr/lib/satcached"))
    installed.write("/srv/survey.tif", "II*\0" + "\0" * 100)
    assert "needs rasterio" in installed.attempt("satcached import /srv/survey.tif").stderr


def test_another_config_can_be_given(installed):
    installed.write("/srv/other.toml", '[server]\nlisten = "127.0.0.1:8479"')
    installed.run("satcached token --config /srv/other.toml; test -s /srv/secret")
    refused = installed.attempt("SATCACHED_CONFIG=/srv/other.toml satcached status")
    assert "127.0.0.1:8479" in refused.stderr


def test_a_user_needs_the_group_for_the_service(installed):
    installed.run("useradd --create-home tech")
    refused = installed.attempt(as_user("tech", "satcached status"))
    assert "Permission denied" in refused.stderr
    installed.run("usermod --append --groups satcached tech")
    installed.run(as_user("tech", "satcached status && satcached backup copy.mbtiles"))


def test_any_user_can_run_the_demo_beside_the_service(installed):
    installed.run("useradd --create-home guest")
    installed.run("systemd-run --unit=demo --uid=guest satcached serve --demo")
    try:
        said = wait_for(
            lambda: (log := installed.run("journalctl -o cat -u demo")).count("Token") and log
        )
        use_demo = re.search(r"export SATCACHED_CONFIG=\S+", said)[0]
        prefetch = "satcached prefetch --center 45,13 --size 1km --zoom 12-13"
        installed.run(as_user("guest", f"{use_demo}; {prefetch} && satcached export a.pmtiles"))
        assert get(installed, "/tiles/3/4/2", 8471).startswith(b"\xff\xd8")
    finally:
        installed.run("systemctl stop demo")
    assert installed.run("find /var/lib/satcached -name '*demo*'") == ""


def test_roots_commands_leave_the_files_to_the_service(installed, tmp_path):
    installed.run("systemctl stop satcached.socket satcached; rm -r /var/lib/satcached/*")
    installed.run(f"printf '[layers.chart]\n[layers.marks]\n' >> {CONFIG}")
    import_tile(installed, tmp_path)
    import_tile(installed, tmp_path, "--layer chart")
    installed.run("systemd-run --unit=by-hand satcached serve")
    wait_for(lambda: installed.attempt("satcached status").returncode == 0)
    installed.run("systemctl stop by-hand")
    installed.run("satcached check; satcached backup /srv/backup; satcached export /srv/a.mbtiles")
    assert installed.run(FILES_OF_OTHERS) == ""
    installed.run("systemctl start satcached")
    assert get(installed, "/layers/chart/tiles/3/4/2") == TILE
    assert status(installed)["problems"] == []


@pytest.mark.parametrize(
    "script",
    [
        """bash -c '. /usr/share/bash-completion/bash_completion; _completion_loader satcached
        COMP_WORDS=(satcached pref) COMP_CWORD=1; _satcached_completion satcached; echo $COMPREPLY'
        """,
        """zsh -c 'zmodload zsh/zpty; zpty sh zsh -fi
        zpty -w sh "autoload compinit; compinit -D"; zpty -w -n sh "satcached pref\t"
        zpty -r sh typed "*etch*"; echo $typed'
        """,
        "fish -c 'complete --do-complete \"satcached pref\"'",
    ],
    ids=["bash", "zsh", "fish"],
)
def test_the_shell_completes_a_command(installed, script):
    assert "prefetch" in installed.run(f"timeout 60 {script}")


def test_upgrade_remove_and_purge_keep_the_tiles(machine, deb, tmp_path):
    install(machine, deb)
    import_tile(machine, tmp_path)
    machine.run(f"echo '# edited' >> {CONFIG}")
    settings, process = machine.run(SETTINGS), machine.run("systemctl show -P MainPID satcached")

    machine.run(f"""dpkg-deb -R /srv/{deb.name} /srv/next
        sed -i 's/^Version: .*/&+1/' /srv/next/DEBIAN/control
        echo '# new' >> /srv/next/usr/share/satcached/satcached.toml
        dpkg-deb -Znone -b /srv/next /srv/next.deb; {INSTALL} /srv/next.deb""")
    assert machine.run("systemctl show -P MainPID satcached") not in (process, "0\n")
    assert (machine.run(SETTINGS), get(machine, "/tiles/3/4/2")) == (settings, TILE)

    machine.run("apt-get remove --yes satcached")
    assert machine.attempt("systemctl is-active satcached.service satcached.socket").returncode
    assert machine.run("find /usr /opt -name '*satcached*'") == ""
    machine.run(f"{INSTALL} /srv/next.deb; systemctl is-enabled satcached")
    assert (machine.run(SETTINGS), get(machine, "/tiles/3/4/2")) == (settings, TILE)

    machine.run(f"systemctl disable satcached; {INSTALL} --reinstall /srv/next.deb")
    assert machine.attempt("systemctl is-enabled satcached").stdout == "disabled\n"

    machine.run("apt-get purge --yes satcached")
    assert machine.run("find /etc /usr /opt -name '*satcached*'") == ""
    machine.run(f"{INSTALL} /srv/next.deb")
    machine.reboot()
    assert get(machine, "/tiles/3/4/2") == TILE


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    """Its files, with a wheelhouse in place of PyPI."""
    release.unpacked()  # skips if there is no history
    folder = tmp_path_factory.mktemp("release")
    archive = ["git", "-C", release.REPOSITORY, "archive", release.COMMITS["1.0.0"]]
    subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(archive), check=True)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "-w", folder / "wheels", folder], check=True)
    target = ["--only-binary=:all:", "--python-version=3.11", "-d", folder / "wheels"]
    subprocess.run([*pip, "download", *target, *folder.glob("wheels/*.whl")], check=True)
    return folder


def test_upgrade_from_the_first_releases_install_with_pip(machine, deb, first_release, tmp_path):
    source = machine.copy(first_release, "/srv")
    steps = re.search(r"```sh\n(.*?)```", (first_release / "docs/deploy.md").read_text(), re.S)[1]
    steps = steps.replace("apt-get install", "apt-get install --yes")
    steps = steps.replace("pip install .", "pip install --no-index -f wheels satcached")
    machine.download("python3-venv")
    machine.run(f"cd {source}\n{steps}")
    import_tile(machine, tmp_path, f"--config {CONFIG}")
    machine.write("/etc/systemd/system/satcached.service.d/mine.conf", "[Service]\nNice=3\n")
    machine.run("""sed -i '/^ListenStream/a ListenStream=127.0.0.1:8475' \
        /etc/systemd/system/satcached.socket; systemctl daemon-reload""")
    settings = machine.run(SETTINGS)
    assert status_version(machine) == "1.0.0"

    said = install(machine, deb)
    assert "satcached.socket has changes of yours" in said
    assert status_version(machine) == deb.name.split("_")[1]
    machine.reboot()
    unit = machine.run("systemctl show -p FragmentPath -p Nice -p ActiveState satcached").split()
    assert set(unit) == {
        "FragmentPath=/lib/systemd/system/satcached.service",
        "Nice=3",
        "ActiveState=active",
    }
    assert (machine.run(SETTINGS), get(machine, "/tiles/3/4/2", 8475)) == (settings, TILE)
    assert machine.run("find /etc/systemd /usr/local -xtype l; ls /opt/satcached") == "bin\n"
    machine.run("apt-get remove --yes satcached; test ! -L /usr/local/bin/satcached")


def status_version(machine):
    return json.loads(machine.run(f"satcached status --json --config {CONFIG}"))["version"]


def test_lintian_finds_nothing(deb):
    command = [require("lintian"), "--fail-on=error,warning", deb]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout
