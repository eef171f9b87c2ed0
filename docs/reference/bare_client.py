"""A whole client of the protocol in protocol.md, with nothing but h5py and pyzmq."""

import itertools
import json
from typing import Any

import h5py
import zmq


def play(address: str, path: str) -> Any:
    """Play the waveform file at `path` on the controller at `address`, and return its status."""
    with h5py.File(path) as file:
        checksum = file.attrs["checksum"].decode()
        codes, record = file["codes"][()].tobytes(), file["record"][()].tobytes()
        layout = json.dumps(
            {
                "tick_s": file.attrs["tick_s"],
                "outputs": [[name.decode(), *rest] for name, *rest in file["outputs"][()].tolist()],
                "segments": file["segments"][()].tolist(),
                "order": file["order"][()].tolist(),
            }
        ).encode()

    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.connect(address)
        ids, session = itertools.count(), {}

        def ask(op: str, *payload: bytes, **keys: object) -> Any:
            header = {"protocol": 1, "id": next(ids), "op": op, **session, **keys}
            socket.send_multipart([json.dumps(header).encode(), *payload])
            reply = socket.recv_json()
            if "error" in reply:
                raise RuntimeError(reply["error"]["message"])
            return reply["result"]

        session["session"] = ask("hello", client="bare pyzmq")["session"]
        ask(
            "begin",
            checksum=checksum,
            codes_bytes=len(codes),
            layout_bytes=len(layout),
            record_bytes=len(record),
        )
        stream = layout + codes + record
        for offset in range(0, len(stream), 2**20):
            ask("chunk", stream[offset : offset + 2**20], offset=offset)
        ask("commit")
        assert ask("verify", checksum=checksum)["verified"]
        ask("arm", checksum=checksum)
        ask("trigger", checksum=checksum)
        status = ask("status")
        ask("bye")
        return status
