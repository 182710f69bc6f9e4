#!/usr/bin/env python3
"""vhost-device-vsock, kept waiting between the guest's memory and its queues, as by a busy machine.

It takes the bridge's own arguments, and runs the bridge that $BRIDGE names.
"""

import os
import socket
import subprocess
import sys
import threading
import time

# From the vhost-user protocol: a header is a request, flags and a length, of four bytes each.
HEADER = 12
SET_MEM_TABLE = 5


def relay(source: socket.socket, sink: socket.socket) -> None:
    while True:
        header, descriptors, _, _ = socket.recv_fds(source, HEADER, 8)
        if not header:
            return
        body = source.recv(int.from_bytes(header[8:], "little"), socket.MSG_WAITALL)
        socket.send_fds(sink, [header + body], descriptors)
        if int.from_bytes(header[:4], "little") == SET_MEM_TABLE:
            time.sleep(0.15)


device = dict(setting.split("=") for setting in sys.argv[2].split(","))
outer, device["socket"] = device["socket"], "inner.sock"
settings = ",".join(f"{name}={value}" for name, value in device.items())
subprocess.Popen(["setpriv", "--pdeathsig", "KILL", os.environ["BRIDGE"], "--vm", settings])

bridge = socket.socket(socket.AF_UNIX)
while bridge.connect_ex(device["socket"]):
    time.sleep(0.01)
qemu, _ = socket.create_server(outer, family=socket.AF_UNIX).accept()
threading.Thread(target=relay, args=(bridge, qemu), daemon=True).start()
relay(qemu, bridge)
