# Sourced by the other scripts.

# apt_install ADVICE PACKAGE...: install the packages, or stop with the advice where that cannot be done.
apt_install() {
    local advice=$1 sudo=()
    shift
    if ! command -v apt-get >/dev/null; then
        echo "$advice" >&2
        exit 1
    fi
    if [ "$(id -u)" -ne 0 ]; then
        if ! command -v sudo >/dev/null; then
            echo "Ask an administrator for: apt-get install --no-install-recommends $*. $advice" >&2
            exit 1
        fi
        sudo=(sudo)
    fi
    echo "Installing with apt: $*"
    local apt=("${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o Acquire::Retries=3 -o DPkg::Lock::Timeout=300)
    # One unreachable source fails the update, yet the install may well not need it.
    "${apt[@]}" update || true
    if ! "${apt[@]}" install -y --no-install-recommends "$@" >/dev/null; then
        echo "apt could not install $*. $advice" >&2
        exit 1
    fi
}
