"""Requests and answers over a serial line that may lose or change bytes.

`templates/common/NAME_serial.h` is the other end, and gives the layout of a frame.
"""

import os
import secrets
import struct
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import HptqError

PROTOCOL, BAUD = 1, 115_200
#: The most data in a frame. More would take RAM on the board, and is more often hit by noise.
CHUNK = 256
_LEAST_CHUNK = 16
_END, _ESCAPE = b"\xc0", b"\xdb"
_DONE, _FORGOTTEN, _REFUSED = range(0x80, 0x83)
#: A request is sent again after so many seconds, and the time that its bytes take on the line.
#: The wait doubles each time, since a board that is running the model reads nothing.
_FIRST_WAIT, _LONGEST_WAIT = 0.1, 2.0
#: A board has this long to answer at all. Opening the port resets some, whose boot takes seconds.
PATIENCE = 15.0
_POLL = 0.0005  # seconds, which is half of a USB frame
_BITS_A_BYTE = 10  # with the start bit and the stop bit
_LONGEST_NOISE = 1 << 16  # bytes that are kept while no frame ends


class WasReset(Exception):
    """The board has forgotten the session, and so its arena and its state too."""


@contextmanager
def opened(device: str | os.PathLike[str], baud: int) -> Iterator["SerialLine"]:
    import serial

    try:
        port = serial.Serial(
            os.fspath(device), baud, timeout=1, write_timeout=PATIENCE, exclusive=True
        )
    except (OSError, ValueError, OverflowError) as error:
        raise HptqError(f"{device}: cannot open it as a serial port: {error}. {_ports()}") from None
    try:
        with port:
            yield SerialLine(port, os.fspath(device), baud)
    except OSError as error:
        raise HptqError(f"{device}: the line broke: {error}. Check the cable.") from None


def _ports() -> str:
    from serial.tools.list_ports import comports

    found = ", ".join(sorted(port.device for port in comports()))
    advice = f"This computer has {found}." if found else "This computer shows none."
    return f"{advice} Close any serial monitor, and check that you may use the port."


class SerialLine:
    def __init__(self, port: Any, device: str, baud: int) -> None:
        self._port, self.device, self._baud = port, device, baud
        # An answer to an earlier program's request may still be on its way.
        self._session, self._number = 0, secrets.randbits(31)
        self._received, self._heard = b"", False
        #: The bytes of data that a frame should have. It shrinks while frames are lost.
        self.chunk = CHUNK

    def greet(self) -> str:
        """Start a session, and return how the firmware names itself."""
        self._session = secrets.randbits(31) + 1
        return self.ask(b"H").decode(errors="replace")

    def ask(self, command: bytes, offset: int = 0, seconds: float = 0) -> bytes:
        """Repeat a request until it is answered. The board may work for so many `seconds` first."""
        self._number += 1
        deadline, wait = time.monotonic() + PATIENCE + seconds, _FIRST_WAIT
        while (answer := self._try(command, 0, offset, b"", wait)) is None:
            self._check(deadline)
            wait = min(2 * wait, _LONGEST_WAIT if seconds else 4 * _FIRST_WAIT)
        return answer

    def write(self, port: int, data: bytes) -> None:
        self._transfer(b"W", port, data)

    def read(self, port: int, size: int) -> bytes:
        return self._transfer(b"R", port, bytes(size))

    def _transfer(self, command: bytes, port: int, data: bytes) -> bytes:
        """Each try may have another size, and so is a new request."""
        done, answers, deadline = 0, [], time.monotonic() + PATIENCE
        wait = _FIRST_WAIT
        while piece := data[done : done + self.chunk]:
            self._number += 1
            sent = piece if command == b"W" else struct.pack("<I", len(piece))
            if (answer := self._try(command, port, done, sent, wait)) is None:
                self._check(deadline)
                self.chunk = max(self.chunk // 2, _LEAST_CHUNK)
                wait = min(1.5 * wait, _LONGEST_WAIT)  # The line may be slow, and not noisy.
                continue
            answers.append(answer)
            done, deadline, wait = done + len(piece), time.monotonic() + PATIENCE, _FIRST_WAIT
            self.chunk = min(self.chunk + _LEAST_CHUNK // 2, CHUNK)
        return b"".join(answers)

    def _check(self, deadline: float) -> None:
        if time.monotonic() < deadline:
            return
        if self._heard:
            raise HptqError(
                f"{self.device}: the board has stopped answering. Check the cable, and that the"
                " firmware has not crashed, as it does if its stack is too small."
            )
        raise HptqError(
            f"{self.device}: no firmware answers at {self._baud} baud. Flash one that calls the"
            " functions of the package's NAME_serial.h, or give its rate with --baud."
        )

    def _try(
        self, command: bytes, port: int, offset: int, data: bytes, wait: float
    ) -> bytes | None:
        frame = struct.pack("<cBIII", command, port, self._session, self._number, offset) + data
        frame += struct.pack("<I", zlib.crc32(frame))
        frame = frame.replace(_ESCAPE, _ESCAPE + b"\xdd").replace(_END, _ESCAPE + b"\xdc")
        self._port.write(_END + frame + _END)
        on_the_line = (len(frame) + self.chunk) * _BITS_A_BYTE / self._baud
        for status, answer in self._answers(time.monotonic() + wait + on_the_line):
            self._heard = True
            if status == _FORGOTTEN:
                raise WasReset
            if status == _REFUSED:
                raise HptqError(f"{self.device}: the firmware refuses a request. Build it again.")
            return answer
        return None

    def _answers(self, deadline: float) -> Iterator[tuple[int, bytes]]:
        """The status and the data of each whole frame that answers the last request."""
        while time.monotonic() < deadline:
            if not (waiting := self._port.in_waiting):
                time.sleep(_POLL)  # Some drivers report a read that times out as a failure.
                continue
            self._received += self._port.read(waiting)
            *frames, rest = self._received.split(_END)
            self._received = rest[-_LONGEST_NOISE:]
            for escaped in frames:
                frame = escaped.replace(_ESCAPE + b"\xdc", _END).replace(_ESCAPE + b"\xdd", _ESCAPE)
                if len(frame) >= 9 and struct.pack("<I", zlib.crc32(frame[:-4])) == frame[-4:]:
                    status, number = struct.unpack_from("<BI", frame)
                    if number == self._number and status >= _DONE:
                        yield status, frame[5:-4]
