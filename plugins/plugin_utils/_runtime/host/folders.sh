# shellcheck shell=sh disable=SC3013
# Keeps runtimes on a host, with no more than busybox offers. A home is a folder that holds runtimes.
umask 022
export LC_ALL=C
ready=

nearest() {
    folder=$1
    while [ -n "$folder" ] && [ ! -d "$folder" ]; do folder=${folder%/*}; done
    echo "${folder:-/}"
}

# Prints the first folder on the way to $1 that someone other than root can change, with and without links followed.
exposed() {
    for folder in "$1" "$(cd -P "$1" && pwd)"; do
        while [ -n "$(find "$folder/." -prune -user 0 ! -perm -020 ! -perm -002)" ]; do
            [ -n "$folder" ] || continue 2
            folder=${folder%/*}
        done
        echo "${folder:-/}"
        return
    done
}

has_hash() {
    [ "$(sha256sum <"$1")" = "$2  -" ]
}

# is_whole RUNTIME HASH: whether it is root's alone, and has the files of the list with that hash.
is_whole() {
    [ -d "$1" ] && [ ! -L "$1" ] &&
        [ -z "$(find "$1" ! -user 0 -o ! -type l \( -perm -020 -o -perm -002 \))" ] &&
        has_hash "$1/SHA256SUMS" "$2" && (cd "$1" && sha256sum -c SHA256SUMS >/dev/null)
} 2>/dev/null

# Prints why no runtime of $2 KiB can be put into the existing folder $1.
unfit() {
    [ "$(id -u)" = 0 ] || { echo "only root may put it there"; return; }
    # shellcheck disable=SC2046
    set -- "$1" "$2" $(df -Pk "$1" 2>/dev/null | tail -n 1)
    if [ "${4:-0}" -gt 0 ] && [ "$6" -lt "$2" ]; then
        echo "it has $(($6 / 1024)) MiB free, and $(($2 / 1024 + 1)) MiB are needed"
        return
    fi 2>/dev/null
    trial=$1/.imagefleet-$$
    if ! (echo '#!/bin/sh' >"$trial" && chmod 700 "$trial") 2>/dev/null; then
        echo "it cannot be written to"
    elif ! "$trial" 2>/dev/null; then
        echo "programs may not run from it, because of noexec or a security policy"
    fi
    rm -f "$trial" 2>/dev/null
}

# look NAMES HASH KIB HOME...: says that a runtime with one of the names is ready, or else which home is fit for it.
look() {
    names=$1 sums=$2 size=$3
    shift 3
    for tool in cat chmod find grep gzip id ln mkdir mv rm rmdir sha256sum tail tar tr; do
        command -v "$tool" >/dev/null || { say lacks "$tool"; return; }
    done
    for home; do
        real=$(cd -P "$home" 2>/dev/null && pwd) && [ -z "$(exposed "$home")$(exposed "$real")" ] || continue
        for name in $names; do
            runtime=$real/$name
            if is_whole "$runtime" "$sums" && "$runtime/bin/python3" -c '' 2>/dev/null; then
                ready=$runtime
                say ready "$ready"
                return
            fi
        done
    done
    for home; do
        parent=$(nearest "$home")
        open=$(exposed "$parent")
        if [ -n "$open" ]; then reason="$open is not root's alone"; else reason=$(unfit "$parent" "$size"); fi
        if [ -z "$reason" ]; then
            say fit "$home" "$parent"
            break
        fi
        say unfit "$home" "$reason"
    done
    # Without pipelining, Ansible is about to make this folder in the home of the login, where commands start.
    for folder in "$HOME/.ansible" "$PWD/.ansible"; do
        [ -e "$folder" ] || say absent "$folder/tmp" "$folder"
    done
}

unpack() {
    mkdir -p "$staging" && cat >"$staging/.archive" || return
    has_hash "$staging/.archive" "$1" || { echo "the archive arrived with another hash"; return 1; }
    gzip -dc "$staging/.archive" | (cd "$staging" && tar -xf -) && rm "$staging/.archive" || return
    is_whole "$staging" "$2" || { echo "the unpacked files are not those that the archive lists"; return 1; }
    "$staging/bin/python3" -c "$3" python3 compile || return
    [ ! -e "$staging/bin/gpgv" ] || "$staging/bin/gpgv" --version >/dev/null || return
    # No hash covers the bytecode, so a power cut must not tear it.
    sync -f "$staging" 2>/dev/null || sync 2>/dev/null || true
}

# put HOME NAME ARCHIVE_HASH LIST_HASH CODE: unpacks the archive on standard input. It gets its name once it has run.
put() {
    # Links are followed once, here, so that what is checked is what runs.
    linked=$(nearest "$1")
    parent=$(cd -P "$linked" && pwd) || return
    home=${parent%/}${1#"${linked%/}"} name=$2
    staging=$home/.new-$$
    shift 2
    rm -rf "$staging"
    if [ -z "$(exposed "$parent")" ] && trouble=$(unpack "$@" 2>&1); then
        runtime=$home/$name
        # Another run may have been quicker. If it is quicker only now, mv puts this copy inside the other.
        if ! is_whole "$runtime" "$2"; then rm -rf "$runtime" && mv "$staging" "$runtime"; fi
        rm -rf "$staging" "$runtime/.new-$$"
        if [ -d "$runtime" ]; then ready=$runtime && say ready "$ready"; fi
    else
        cat >/dev/null
        rm -rf "$staging"
        remove_empty "$home" "$parent"
        say failed "$(echo "$trouble" | tail -n 3 | tr '\t\n' '  ')"
        if [ "$(cat /sys/fs/selinux/enforce 2>/dev/null)" = 1 ]; then say selinux; fi
    fi
}

# Removes $1 and its parents below $2 while they are empty.
remove_empty() {
    folder=$1
    while [ -n "$folder" ] && [ "$folder" != "$2" ] && rmdir "$folder" 2>/dev/null; do folder=${folder%/*}; done
}

# announce HOME: links to the runtime that is ready, if one is, from a home in which modules look for gpgv.
announce() {
    [ -n "$ready" ] && [ ! "$1/${ready##*/}" -ef "$ready" ] && [ -z "$(exposed "$(nearest "$1")")" ] || return
    mkdir -p "$1" && rm -rf "${1:?}/${ready##*/}" && ln -s "$ready" "$1/"
}

# tidy HOME...: removes older runtimes, if one is ready.
tidy() {
    if [ -n "$ready" ]; then prune "$ready" remove "$@"; fi
}

# prune KEPT ACTION HOME...: finds the runtimes other than KEPT, and with the action `remove` removes them.
# While one is kept, what another live run may be unpacking, running or have on loan stays too.
prune() {
    kept=$1 action=$2
    shift 2
    for home; do
        [ -d "$home" ] && [ -z "$(exposed "$home")" ] || continue
        for old in "$home"/* "$home"/.new-*; do
            name=${old##*/}
            hash=${name%.loan-*}
            case $name in
            .new-*[!0-9]*) continue ;;
            .new-*) if [ -n "$kept" ] && kill -0 "${name#.new-}" 2>/dev/null; then continue; fi ;;
            *) case ${#hash}:$hash in 32:*[!0-9a-f]*) continue ;; 32:*) ;; *) continue ;; esac ;;
            esac
            if [ -n "$kept" ]; then
                [ ! "$old" -ef "$kept" ] || continue
                ! grep -qsF "/$name/" /proc/[0-9]*/maps || continue
                [ "$name" = "$hash" ] || [ -n "$(find "$old" -prune -mtime +0)" ] || continue
            fi
            if [ "$action" != remove ] || rm -rf "$old" 2>/dev/null; then say old "$old"; else say stuck "$old"; fi
        done
        if [ "$action" = remove ]; then rmdir "$home" 2>/dev/null; fi
    done
}

# give_back NAME HOME PARENT LINKS FOLDER...: ends a loan. LINKS is the home that may have a link to it.
give_back() {
    name=$1 home=$2 parent=$3 links=$4
    shift 4
    rm -rf "${home:?}/$name" "${links:?}/$name" || exit
    remove_empty "$home" "$parent"
    rmdir "$links" "$@" 2>/dev/null
}
