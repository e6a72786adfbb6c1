"""Teaches numba `by_reference`: a named tuple is stored once in the caller's frame, and its fields are read there."""

import operator
from typing import Any

from numba.core import cgutils, types
from numba.core.types.containers import NamedUniTuple
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model, type_callable

from kais.scheduling.tables import by_reference


class Reference(types.Type):
    """Describes a pointer to a named tuple to numba."""

    def __init__(self, state: Any) -> None:
        self.state = state
        super().__init__(f"Reference({state})")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any]]:
        return "Reference", (self.state.instance_class.__name__,)


@register_model(Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.state).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return reference.state[reference.state.fields.index(name)]


@infer_global(operator.getitem)
class _Items(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        reference, index = arguments
        uniform = isinstance(reference, Reference) and isinstance(reference.state, NamedUniTuple)
        return reference.state.dtype(reference, types.intp) if uniform and isinstance(index, types.Integer) else None


@type_callable(by_reference)
def _type_of_reference(context: Any) -> Any:
    return lambda state: Reference(state)


@lower_builtin(by_reference, types.BaseNamedTuple)  # type: ignore[attr-defined]
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return cgutils.alloca_once_value(builder, arguments[0])


@lower_getattr_generic(Reference)
def _load(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, reference.state.fields.index(name)))


@lower_builtin(operator.getitem, Reference, types.Integer)
def _load_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Load a field by its unchecked index. numba indexes a tuple through a jump table, which is slow in a loop."""
    pointer, index = arguments
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))
