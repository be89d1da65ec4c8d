#!/bin/sh
# Add voxtrail to this user's application menu and "Open with" lists.
#   install.sh [PROGRAM]    by default the bundle's program, else the voxtrail on PATH
#   install.sh --remove
set -eu

here=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd)
data=${XDG_DATA_HOME:-$HOME/.local/share}
entry=$data/applications/voxtrail.desktop
icon=$data/icons/hicolor/scalable/apps/voxtrail.svg
types=$data/mime/packages/voxtrail.xml

find_program() {
    for candidate in "$@"; do
        if [ -f "$candidate" ] && [ -x "$candidate" ]; then
            realpath --no-symlinks -- "$candidate"
            return
        fi
    done
    echo "install.sh: found no voxtrail program. Give its path as an argument." >&2
    return 2
}

# The Desktop Entry Specification escapes twice: once for the command line, once for the file.
quoted() {
    printf '%s' "$1" | sed -e 's/[\\"`$]/\\&/g' -e 's/\\/\\\\/g' -e 's/%/%%/g'
}

if [ "${1:-}" = --remove ]; then
    rm -f "$entry" "$icon" "$types"
    echo "Removed voxtrail from the application menu."
else
    [ $# -gt 0 ] ||
        set -- "$here/../voxtrail" "$(command -v voxtrail || true)" "$here/../../.venv/bin/voxtrail"
    program=$(find_program "$@")
    drawing=$here/voxtrail.svg
    [ -f "$drawing" ] || drawing=$here/../../resources/icons/voxtrail.svg
    install -D -m 644 "$drawing" "$icon"
    install -D -m 644 "$here/voxtrail.xml" "$types"
    mkdir -p "$data/applications"
    {
        grep -v '^Exec=' "$here/voxtrail.desktop"
        printf 'Exec="%s" %%F\n' "$(quoted "$program")"
    } >"$entry"
    printf 'Added %s to the application menu.\n' "$program"
fi

if command -v update-mime-database >/dev/null && [ -d "$data/mime/packages" ]; then
    update-mime-database "$data/mime"
fi
if command -v update-desktop-database >/dev/null && [ -d "$data/applications" ]; then
    update-desktop-database "$data/applications"
fi
