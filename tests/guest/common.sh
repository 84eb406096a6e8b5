# shellcheck shell=bash
# Shared by the scripts that run in the guest, where /dev/vda is the SSD and /dev/vdb the HDD.
set -euo pipefail
trap 'echo "failed at line $LINENO: $BASH_COMMAND"; dmesg | tail -20' ERR

# serve [PARAMETER...] starts the server, whose id is then $server.
serve() {
  rm -f /run/nbd /run/pid
  nbdkit --foreground -U /run/nbd -P /run/pid /run/build/nbdkit-hybrid-plugin.so \
    ssd=/dev/vda hdd=/dev/vdb control=/run/control state-dir=/run/state "$@" &
  server=$!
  until [ -s /run/pid ]; do
    kill -0 $server
    sleep 0.1
  done
}

# attach [PARAMETER...] starts the server and connects /dev/nbd0.
attach() {
  serve "$@"
  nbd-client -unix /run/nbd /dev/nbd0 -connections "${CONNECTIONS:-1}"
  # Under an I/O scheduler, a signal to a writer can break the connection. See docs/admin/boot.md.
  echo none >/sys/block/nbd0/queue/scheduler
}

detach() {
  nbd-client -d /dev/nbd0
  kill "$server"
  wait "$server"
}

counter() {
  hybridctl status --control /run/control --json | sed -n "s/.*\"$1\": *\([0-9]*\).*/\1/p"
}
