#!/bin/sh
# Build a Debian image with Python, for machines that cannot pull one: stand-in-base.sh NAME
set -eu
root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
debootstrap --variant=minbase --include=python3-venv,ca-certificates bookworm "$root" >/dev/null
rm -rf "$root"/var/cache/apt/archives/*.deb
# Trust what this machine trusts, in case packages come through a proxy.
certificates=/etc/ssl/certs/ca-certificates.crt
cp $certificates "$root$certificates"
tar -C "$root" -c . | docker import \
    --change "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin" \
    --change "ENV SSL_CERT_FILE=$certificates PIP_CERT=$certificates" - "$1"
