# Sourced by the other scripts: installs what is missing, or says how to.
# shellcheck shell=bash

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")

has() {
    PATH="$PATH:/usr/sbin" command -v "$1" >/dev/null
}

# Takes pairs of a check and the Debian package that makes it pass. Fails, with the command to run, if it cannot install.
install_missing() {
    local packages=() as_root=()
    while (($#)); do
        eval "$1" >/dev/null 2>&1 || packages+=("$2")
        shift 2
    done
    ((${#packages[@]})) || return 0
    if ((EUID != 0)); then
        as_root=(sudo)
        # Without a terminal, sudo must not wait for a password.
        [[ -t 0 ]] || as_root+=(--non-interactive)
    fi
    echo "Installing ${packages[*]}" >&2
    if has apt-get && "${as_root[@]}" true 2>/dev/null; then
        # One unreachable source must not stop packages that the others have.
        "${as_root[@]}" apt-get update -qq >&2 || true
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${packages[@]}" >&2 && return
    fi
    printf 'Cannot install. Run this as root, then try again:\n\n    apt-get update && apt-get install -y %s\n\n' "${packages[*]}" >&2
    return 1
}

need_build_tools() {
    has cargo || { echo "Rust 1.94 or later is needed: see https://rustup.rs" >&2 && exit 1; }
    install_missing 'has cc' build-essential 'has git' git "$@"
}

# Installs another Mercurial than the system's into the target folder, and looks for a later one once a week.
need_mercurial() {
    local folder=$target/hg-$1
    [[ $(find "$folder/installed" -mtime -7 2>/dev/null) ]] && return
    python3 -m venv "$folder"
    "$folder/bin/pip" install --quiet --disable-pip-version-check --upgrade "$2"
    touch "$folder/installed"
}

# Everything that the tests use, and a Python environment with their libraries in the target folder.
need_test_tools() {
    need_build_tools \
        'has hg' mercurial 'has redis-server' redis-server 'ls /usr/lib/postgresql/*/bin/initdb || has initdb' postgresql \
        'has chromium' chromium 'has chromedriver' chromium-driver 'has nginx' nginx-light 'has openssl' openssl \
        'has curl' curl 'has unzip' unzip 'has dpkg-shlibdeps' dpkg-dev 'has systemd-analyze' systemd \
        'has pgbouncer' pgbouncer 'ls /usr/lib/*/faketime' libfaketime \
        'has git-lfs' git-lfs 'has mariadbd' mariadb-server-core 'has mariadb' mariadb-client-core \
        'has sshd' openssh-server 'has slapd' slapd 'has ldapmodify' ldap-utils 'has strace' strace \
        'python3 -c "import os, sysconfig; os.stat(sysconfig.get_path(\"include\") + \"/Python.h\")"' python3-dev \
        'has shellcheck' shellcheck 'python3 -c "import ensurepip"' python3-venv
    if ! cmp -s tests/requirements.txt "$target/venv/requirements.txt"; then
        python3 -m venv --clear "$target/venv"
        "$target/venv/bin/pip" install --quiet --disable-pip-version-check -r tests/requirements.txt
        cp tests/requirements.txt "$target/venv/"
    fi
    need_mercurial oldest 'mercurial==6.0.*'
    need_mercurial newest mercurial
}
