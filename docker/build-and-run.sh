#!/usr/bin/env bash
# Builds the image with Buildah, with no Docker engine and no image registry, and runs it.
#
#   sudo docker/build-and-run.sh RESULTS_FOLDER [COMMAND ...]
#
# With no command it runs Burgers on 8 ranks, and then the image's default command.
# It needs buildah and debootstrap, and a Python with pip to download the wheels.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

[ $# -ge 1 ] || { echo "usage: $0 RESULTS_FOLDER [COMMAND ...]" >&2; exit 2; }
[ "$(id -u)" = 0 ] || { echo "error: debootstrap and chroot isolation need root" >&2; exit 2; }
for tool in buildah debootstrap python3; do
    command -v $tool >/dev/null || { echo "error: $tool is missing: apt install $tool" >&2; exit 2; }
done
mkdir -p "$1"
results=$(cd "$1" && pwd)
shift

base=localhost/pdeopt_fletcher-base
image=localhost/pdeopt_fletcher
scratch=$(mktemp -d)
container=
builder() { buildah --storage-driver vfs "$@"; }
trap '[ -z "$container" ] || builder rm "$container" >/dev/null; rm -rf "$scratch"' EXIT

if ! builder inspect --type image $base >/dev/null 2>&1; then
    debootstrap --variant=minbase trixie "$scratch/base"
    container=$(builder from scratch)
    builder add --quiet "$container" "$scratch/base" /
    builder commit --quiet --rm "$container" $base
    container=
fi

# Debian 13 has Python 3.13 and glibc 2.41.
platforms=(--platform manylinux2014_x86_64)
for minor in $(seq 17 41); do platforms+=(--platform "manylinux_2_${minor}_x86_64"); done
python3 -m pip download --quiet --dest "$scratch/wheels" --only-binary :all: --python-version 3.13 \
    "${platforms[@]}" --requirement "$root/constraints.txt" hatchling

builder bud --isolation chroot --pull-never --volume "$scratch/wheels:/wheels:ro" \
    --build-arg BASE_IMAGE=$base --build-arg "PIP_ARGUMENTS=--no-index --find-links /wheels" \
    --file "$root/docker/Dockerfile" --tag $image "$root"

container=$(builder from --pull-never --shm-size 512m $image)
# The image's user is not root, and must be able to write the results.
owner=${SUDO_UID:-10001}:${SUDO_GID:-10001}
chown "$owner" "$results"
inside() { builder run --isolation chroot --user "$owner" --volume "$results:/results" "$container" -- "$@"; }

if [ $# -gt 0 ]; then
    inside "$@"
else
    inside mpirun -n 8 python -m pdeopt_fletcher burgers
    read -ra default < <(builder inspect --type image --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' $image; echo)
    inside "${default[@]}"
fi
