"""Quick replacements for the parts of the standard library that every run would have to import.

`typing`, `enum`, `collections` and `contextlib`, and the classes that they make, take longer than
all the rest of a short run. So the modules that a clean run loads get these names here. A type
checker sees the originals, and `tests/unit/test_lean.py` compares the two.
"""

TYPE_CHECKING = False

__all__ = [
    "TYPE_CHECKING", "Annotated", "Any", "Callable", "Collection", "Enum", "ExitStack", "Final",
    "Hashable", "IntEnum", "IntFlag", "Iterable", "Iterator", "Mapping", "NamedTuple", "NoReturn",
    "Sequence", "TypeVar", "contextmanager", "deque", "signal", "suppress",
]  # fmt: skip

if TYPE_CHECKING:
    import signal
    from collections import deque
    from collections.abc import (
        Callable,
        Collection,
        Hashable,
        Iterable,
        Iterator,
        Mapping,
        Sequence,
    )
    from contextlib import ExitStack, contextmanager, suppress
    from enum import Enum, IntEnum, IntFlag
    from typing import Annotated, Any, Final, NamedTuple, NoReturn, TypeVar
else:
    import _signal as signal  # the same functions, with plain numbers
    from _collections import _tuplegetter, deque
    from _collections_abc import (
        Callable,
        Collection,
        Hashable,
        Iterable,
        Iterator,
        Mapping,
        Sequence,
    )

    Any = Final = NoReturn = object

    def TypeVar(name, bound=object):
        return bound

    class Annotated:
        def __class_getitem__(cls, arguments):
            hint = cls()
            hint.__metadata__ = arguments[1:]
            return hint

    _USES_TO_COMPILE = 20

    def _first_new(cls, /, *values, **named):
        """Compiles a named tuple's real constructor, once that pays. Most are used a few times."""
        cls._made += 1
        if cls._made < _USES_TO_COMPILE:
            given = cls._field_defaults | named
            rest = cls._fields[len(values) :]
            # The real one words the error.
            if len(values) <= len(cls._fields) and named.keys() <= set(rest) <= given.keys():
                return tuple.__new__(cls, (*values, *map(given.get, rest)))
        fields = "".join(f"{name}, " for name in cls._fields)
        new = eval(f"lambda _cls, {fields}: _new(_cls, ({fields}))", {"_new": tuple.__new__})
        new.__defaults__ = tuple(cls._field_defaults.values())
        new.__qualname__ = f"{cls.__name__}.__new__"
        cls.__new__ = staticmethod(new)
        return new(cls, *values, **named)

    class _NamedTupleType(type):
        """Only makes classes: theirs is `type`, so using them costs nothing more."""

        def __new__(cls, name, bases, body):
            made = type(name, (_Fields,), body | {"__slots__": (), "__new__": _first_new})
            made._fields = made.__match_args__ = tuple(made.__annotations__)
            made._field_defaults = {field: body[field] for field in made._fields if field in body}
            for index, field in enumerate(made._fields):
                setattr(made, field, _tuplegetter(index, None))
            return made

    class _Fields(tuple):
        __slots__ = ()
        _made = 0

        @classmethod
        def _make(cls, values):
            return cls(*values)

        def _asdict(self):
            return dict(zip(self._fields, self, strict=True))

        def _replace(self, /, **changes):
            changed = tuple.__new__(type(self), map(changes.pop, self._fields, self))
            if changes:
                raise ValueError(f"Got unexpected field names: {list(changes)!r}")
            return changed

        def __getnewargs__(self):
            return tuple(self)

        def __repr__(self):
            fields = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
            return f"{type(self).__name__}({fields})"

    NamedTuple = type.__new__(_NamedTupleType, "NamedTuple", (), {})

    class _EnumType(type):
        """The members are the attributes whose names are in capitals."""

        def __init__(cls, name, bases, body):
            cls.__members__, cls._by_value = {}, {}
            for key, value in body.items():
                if key.isupper():
                    if value not in cls._by_value:
                        cls._by_value[value] = cls._member(key, value)
                    cls.__members__[key] = cls._by_value[value]
                    setattr(cls, key, cls._by_value[value])

        def _member(cls, name, value):
            member = int.__new__(cls, value) if issubclass(cls, int) else object.__new__(cls)
            member.name, member.value = name, value
            return member

        def __call__(cls, value):
            if value in cls._by_value:
                return cls._by_value[value]
            if issubclass(cls, IntFlag):
                return cls._member(None, int(value))
            raise ValueError(f"{value!r} is not a valid {cls.__name__}")

        def __getitem__(cls, name):
            return cls.__members__[name]

        def __iter__(cls):
            return iter(cls._by_value.values())

        def __len__(cls):
            return len(cls._by_value)

    class Enum(metaclass=_EnumType):
        def __reduce_ex__(self, protocol):
            return type(self), (self.value,)

        def __repr__(self):
            return f"<{type(self).__name__}{f'.{self.name}' if self.name else ''}: {self.value!r}>"

    class IntEnum(Enum, int):
        __str__ = int.__repr__

    class IntFlag(IntEnum):
        def __or__(self, other):
            return type(self)(self.value | int(other))

        def __and__(self, other):
            return type(self)(self.value & int(other))

        def __contains__(self, other):
            return self & other == other

        __ror__, __rand__ = __or__, __and__

    class suppress:
        def __init__(self, *kinds):
            self._kinds = kinds

        def __enter__(self):
            pass

        def __exit__(self, kind, error, traceback):
            return isinstance(error, self._kinds)

    class ExitStack:
        """With callbacks only."""

        def __init__(self):
            self._callbacks = []

        def __enter__(self):
            return self

        def __exit__(self, kind, error, traceback):
            self.close()

        def callback(self, function, *arguments):
            self._callbacks.append((function, arguments))

        def pop_all(self):
            other = ExitStack()
            other._callbacks, self._callbacks = self._callbacks, []
            return other

        def close(self):
            if self._callbacks:
                function, arguments = self._callbacks.pop()
                try:
                    function(*arguments)
                finally:
                    self.close()

    def contextmanager(generator):
        def enter(*arguments):
            import contextlib

            return contextlib.contextmanager(generator)(*arguments)

        return enter
