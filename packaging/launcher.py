#!/usr/bin/python3 -BIS
"""/usr/bin/satcached. The flags above keep out every library but the package's own."""

import os
import sys
from pathlib import Path

USR = Path(__file__).resolve().parents[1]  # so that an unpacked package also runs
LIBRARIES = f"{USR}/lib/satcached"
DEMO_CONFIG = f"{USR}/share/satcached/demo.toml"
SERVICE_CONFIG = "/etc/satcached/satcached.toml"


def become_service_user() -> None:
    import pwd

    user = pwd.getpwnam("satcached")
    os.initgroups(user.pw_name, user.pw_gid)
    os.setgid(user.pw_gid)
    os.setuid(user.pw_uid)


def choose_config(words: list[str]) -> None:
    if any(word.partition("=")[0] == "--config" for word in words):
        return
    is_demo, is_serve = "--demo" in words, words[:1] == ["serve"]
    config = os.environ.setdefault("SATCACHED_CONFIG", DEMO_CONFIG if is_demo else SERVICE_CONFIG)
    if is_serve and config == DEMO_CONFIG:
        print(f"To use other commands with the demo: export SATCACHED_CONFIG={config}", flush=True)
    elif is_serve and config == SERVICE_CONFIG and os.geteuid() == 0:
        become_service_user()  # or the service could not write the files that this daemon makes


if __name__ == "__main__":
    choose_config(sys.argv[1:])
    sys.path.append(LIBRARIES)
    os.environ["PYTHONPATH"] = LIBRARIES  # for the process that stitches pictures
    from satcached.cli import main

    main()
