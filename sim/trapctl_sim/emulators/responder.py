"""What all emulated SCPI devices share: stored settings, the error queue and common commands."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Any, ClassVar

from trapctl_sim.emulators.scpi import Command, ScpiError
from trapctl_sim.emulators.tree import Call, Reply, StoredSetting, handles, route
from trapctl_sim.emulators.values import Number, Value


class Responder(ABC):
    """A device at power-on. It is not thread-safe: its server holds a lock.

    Where the sources can be read in two ways, a switch in `READINGS` picks one.
    """

    STORED: ClassVar[Sequence[StoredSetting]]
    ERROR_FORMAT: ClassVar[str]
    QUEUE_DEPTH: ClassVar[int] = 20
    READINGS: ClassVar[tuple[str, ...]] = ("rounds_replies", "line_feed_ends_message")

    rounds_replies = False
    """Numbers come back with seven digits, and not sixteen."""
    line_feed_ends_message = False
    """Over VXI-11 and HiSLIP too. Otherwise only the transport's own signal does."""

    def __init__(self, model: str, outputs: int = 0) -> None:
        self.model = model
        self.ports = range(1, outputs + 1)
        self._errors: deque[ScpiError] = deque()
        self._event_status = 0
        self._defaults = {one.name or one.pattern: one.default for one in self.STORED}
        self._values: dict[tuple[str | int, ...], Any] = {}
        self._power_on()

    def execute(self, command: Command) -> bytes | None:
        """The reply, if the command has one. Errors are raised, for the caller to `complain`."""
        target, numbers, ports = route(type(self), command.header + "?" * command.is_query)
        if any(port not in self.ports for port in ports):
            raise ScpiError(-114)
        if command.is_query and isinstance(target, StoredSetting) and not self._has_query(target):
            raise ScpiError(-113)
        replies = [self._call(target, call) for call in self._calls(Call(command, numbers))]
        return b",".join(map(self._format, replies)) if command.is_query else None

    def complain(self, error: ScpiError) -> None:
        self._event_status |= 32 if error.ends_message else 16
        if len(self._errors) < self.QUEUE_DEPTH:
            self._errors.append(error)
        else:
            self._errors[-1] = ScpiError(-350)

    @abstractmethod
    def _identity(self) -> str: ...

    @abstractmethod
    def _power_on(self) -> None:
        """Reset all state that is not in a `StoredSetting` setting."""

    def _stored(self, name: str, call: Call) -> None:  # noqa: B027 (a hook that most do not need)
        """React to a setting that has just been stored."""

    def _has_query(self, setting: StoredSetting) -> bool:
        return True

    def _calls(self, call: Call) -> list[Call]:
        return [call]

    def _get(self, name: str, *numbers: int) -> Any:
        return self._values.get((name, *numbers), self._defaults[name])

    def _put(self, name: str, *numbers: int, value: Value) -> None:
        self._values[(name, *numbers)] = value

    def _call(self, target: StoredSetting | str, call: Call) -> Reply:
        if isinstance(target, str):
            reply: Reply = getattr(self, target)(call)
            return reply
        name = target.name or target.pattern
        if not call.command.is_query:
            self._put(name, *call.numbers, value=target.kind(*call.take(1)))
            self._stored(name, call)
        elif isinstance(target.kind, Number) and call.take(0, 1):
            return target.kind.read(*call.take(1))
        return self._get(name, *call.numbers) if call.command.is_query else None

    def _format(self, reply: Reply) -> bytes:
        if isinstance(reply, bytes):
            return f"#{len(str(len(reply)))}{len(reply)}".encode() + reply
        if isinstance(reply, float):
            return f"{min(reply, 9.9e37):+.{6 if self.rounds_replies else 15}E}".encode()
        return str(reply).encode("latin-1")

    def _entry(self, error: ScpiError | None) -> str:
        return self.ERROR_FORMAT.format(*((error.code, error) if error else (0, "No error")))

    @handles("*IDN?")
    def _identify(self, call: Call) -> str:
        call.take(0)
        return self._identity()

    @handles("*RST")
    def _reset(self, call: Call) -> None:
        self._values.clear()
        self._power_on()

    @handles("*CLS")
    def _clear_status(self, call: Call) -> None:
        self._errors.clear()
        self._event_status = 0

    @handles("*WAI", "*OPC", "*OPC?")
    def _is_complete(self, call: Call) -> int:
        return 1

    @handles("*ESR?")
    def _read_event_status(self, call: Call) -> int:
        status, self._event_status = self._event_status, 0
        return status

    @handles("*STB?")
    def _status_byte(self, call: Call) -> int:
        return 4 * bool(self._errors)

    @handles("SYSTem:ERRor[:NEXT]?")
    def _next_error(self, call: Call) -> str:
        return self._entry(self._errors.popleft() if self._errors else None)

    @handles("SYSTem:ERRor:CODE[:NEXT]?")
    def _next_error_code(self, call: Call) -> int:
        return self._errors.popleft().code if self._errors else 0

    @handles("SYSTem:ERRor:ALL?")
    def _all_errors(self, call: Call) -> str:
        return ",".join(self._next_error(call) for _ in range(len(self._errors) or 1))

    @handles("SYSTem:ERRor:COUNt?")
    def _error_count(self, call: Call) -> int:
        return len(self._errors)
