# Sourced by the scripts here. `use_venv EXTRAS` moves to the checkout, installs it with those
# extras into .venv (or into $VENV) unless that is done already, and puts it first on PATH.
use_venv() {
    cd "$(dirname "$0")/.." || exit 1
    venv=${VENV:-$PWD/.venv}
    if [ ! -x "$venv/bin/python" ]; then
        python=
        for candidate in python3 python3.14 python3.13 python3.12 python3.11; do
            if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
                python=$candidate
                break
            fi
        done
        [ -n "$python" ] || { echo "ncsd needs Python 3.11 or later on PATH" >&2; exit 1; }
        "$python" -m venv "$venv" || { rm -rf "$venv"; exit 1; }
    fi
    stamp="$venv/installed-${1:-base}"
    if ! cmp -s pyproject.toml "$stamp"; then
        echo "Installing ncsd into $venv ..." >&2
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --editable ".${1:+[$1]}" >&2 || exit 1
        cp pyproject.toml "$stamp"
    fi
    # Tests start ncsd hundreds of times, and compiling it is a quarter of each start.
    unset PYTHONDONTWRITEBYTECODE
    PATH="$venv/bin:$PATH"
}
