#!/bin/sh
# Start one role in its container, from the variables of docker-compose.yml.
set -euf

role=$1
config=
if [ -n "$CONFIG" ]; then
    # Read where it lies in the project, a config can name the files beside it.
    if [ -f "$CONFIG" ]; then config=$CONFIG; else config=/run/secrets/config; fi
fi
set -- --allow "$(dirname "${config:-.}")" --allow . --allow /data

case $role in
channel)
    # A server that rejects its settings never connects. Its name then leaves Docker's DNS.
    (while getent hosts server.; do sleep 2; done; kill $$) >/dev/null 2>&1 &
    exec fadelink channel --bind tcp://0.0.0.0:5555 --insecure "$@"
    ;;
device)
    exec fadelink device --share "$CONTAINERS" --state-dir /state --wait 30 \
        ${DATA:+--data-root /data} "$@"
    ;;
server)
    owner=$(stat -c %u:%g runs)
    if [ "${owner%:*}" = 0 ]; then
        # Root's folder: open it up, so that nothing runs as root and anyone can clean up.
        chmod a+rwx runs
        umask 0
        owner=1000:1000
    fi
    export HOME=/tmp MPLCONFIGDIR=/tmp/matplotlib XDG_CACHE_HOME=/project/runs/.cache
    export USER=fadelink # PyTorch wants a name, and the owner may have none in here
    # ARGS is split at spaces, and nothing else is done to it.
    exec setpriv --reuid "${owner%:*}" --regid "${owner#*:}" --clear-groups \
        fadelink server ${config:+"$config"} ${PRESET:+--preset "$PRESET"} \
        ${DEVICES:+--set "devices=$DEVICES"} ${DATA:+--set data.root=/data} $ARGS
    ;;
*)
    echo "error: $role is no role; name channel, server or device" >&2
    exit 2
    ;;
esac
