"""Running a program that sees other files in /etc than this machine has."""

import shlex

from tests.support import program


def with_etc(folder, files, *command):
    """The command, in a mount namespace where each of ``files`` has that text."""
    mounts = []
    for name, text in files.items():
        (folder / name).write_text(text)
        mounts.append(shlex.join(["mount", "--bind", str(folder / name), f"/etc/{name}"]))
    script = " && ".join([*mounts, 'exec "$@"'])
    return [program("unshare"), "--mount", "sh", "-c", script, "sh", *map(str, command)]
