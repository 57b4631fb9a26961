#!/usr/bin/env bash
# Run every check and test on R 4.5, rpy2 3.6 and Python 3.13, in a Debian 13 root that is kept for the next run.
#
#   sudo scripts/check_debian13.sh ROOT [pytest arguments]
set -euo pipefail
root=$(realpath -m "${1:?name a folder for the Debian 13 root}")
shift
cd "$(dirname "$0")/.."

if [ ! -e "$root/etc/debian_version" ]; then
    command -v debootstrap >/dev/null || apt-get install --yes debootstrap
    debootstrap --variant=minbase --include=ca-certificates trixie "$root"
fi
grep -q '^13' "$root/etc/debian_version" || { echo "$root is not a Debian 13 root." >&2; exit 2; }

project="$root/ixtrial/project"
mkdir -p "$project"
find "$project" -mindepth 1 -maxdepth 1 ! -name .venv-check -exec rm -rf {} +
git ls-files -z | xargs -0 cp --parents --target-directory "$project"
if [ -d ../shared ]; then cp -r ../shared "$root/ixtrial/"; fi
cp /etc/resolv.conf /etc/hosts "$root/etc/"

inside() {
    # The mounts live in a namespace of their own, and so vanish with the command.
    unshare --mount sh -c '
        mount --rbind /proc "$0/proc" && mount --rbind /dev "$0/dev" &&
        exec chroot "$0" env --chdir=/ixtrial/project --unset=R_HOME LANG=C.UTF-8 DEBIAN_FRONTEND=noninteractive \
            PATH=/usr/sbin:/usr/bin "$@"' "$root" "$@"
}
inside apt-get update --quiet
inside apt-get install --yes --quiet --no-install-recommends python3-venv python3-dev git
# The root reaches the network as this machine does, so it trusts the same certificates.
cp /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/"
inside python3 scripts/check.py --require-r --all "$@"
inside .venv-check/bin/ixtrial doctor
