# shellcheck shell=sh
# probe CODE PYTHON...: says what the host has of its own. CODE is probe.py.
probe() {
    code=$1
    shift
    say machine "$(uname -m)"
    if (PATH=$PATH:/usr/sbin:/sbin; command -v gpgv || command -v gpg) >/dev/null; then say gpgv; fi
    tried=
    for name; do
        if [ -x "$name" ]; then python=$name; else python=$(command -v "${name%% *}") || continue; fi
        case $tried in *"<$python>"*) continue ;; esac
        tried="$tried<$python>"
        say found "$python"
        # A pinned interpreter may be a command with arguments.
        case $name in "$python" | "${name%% *}") words= ;; *) words=${name#* } ;; esac
        # shellcheck disable=SC2086
        "$python" $words -B -c "$code" "$python" && break
    done 2>/dev/null
}
