"""Passes the runtime's questions on. Many programs never ask, so nothing is loaded till then."""

from adidbg.abi.launch import Ask
from adidbg.config import Config
from adidbg.lean import Callable

# Of a pid, a question, and a descriptor of the process's memory.
Answerer = Callable[[int, bytes, int], bytes]


class UninitService:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._answerers: dict[int, Answerer] = {}

    def answer(self, ask: int, pid: int, question: bytes, memory: int) -> bytes:
        if ask not in self._answerers:
            self._answerers[ask] = self._load(ask)
        return self._answerers[ask](pid, question, memory)

    def _load(self, ask: int) -> Answerer:
        if ask == Ask.LOOK_AHEAD:
            from adidbg.uninit.judge import Judge

            return Judge().answer
        from adidbg.uninit.field_names import FieldNames

        return FieldNames(self._config).answer
