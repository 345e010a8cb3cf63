#!/bin/sh
# Build a Debian image with Python, for machines that cannot pull one: stand-in-base.sh NAME
set -eu
root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
# Unpacking the packages is enough here, and takes a fraction of the time of installing them.
debootstrap --download-only --variant=minbase --include=python3-venv bookworm "$root" >/dev/null
find "$root/var/cache/apt/archives" -name '*.deb' -exec dpkg-deb --extract {} "$root" ';' -delete
cp "$root/usr/share/base-passwd/passwd.master" "$root/etc/passwd"
cp "$root/usr/share/base-passwd/group.master" "$root/etc/group"
# Trust what this machine trusts, in case packages come through a proxy.
certificates=/etc/ssl/certs/ca-certificates.crt
install -D -m 644 $certificates "$root$certificates"
# PyPI's PyTorch brings a gigabyte of GPU compiler, which it can do without.
echo "triton; sys_platform == 'never'" >"$root/etc/uv-overrides.txt"
tar -C "$root" -c . | docker import \
    --change "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin" \
    --change "ENV UV_OVERRIDE=/etc/uv-overrides.txt" \
    --change "ENV SSL_CERT_FILE=$certificates PIP_CERT=$certificates" - "$1"
