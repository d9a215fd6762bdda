"""Immutable dataclasses that are JAX pytrees."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(was: str | None = None, **options: Any) -> Any:
    """Declare a field as part of the tree's structure, and not as a leaf. `was` is as for `renamed`."""
    return dataclasses.field(metadata={"static": True, "was": was}, **options)


def renamed(was: str) -> Any:
    """Declare a field that stored pickles may hold under another name."""
    return dataclasses.field(metadata={"was": was})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, renamed))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    Unflattening skips `__init__`, whose checks cannot run on tracers or on JAX's placeholders.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    statics = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in statics]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in children], tuple(getattr(node, name) for name in statics)

    def unflatten(structure: tuple[Any, ...], values: Iterable[Any]) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(statics + children, (*structure, *values)))
        return node

    def unpickle(node: T, state: dict[str, Any]) -> None:
        vars(node).update({field.name: field.default_factory() for field in fields if callable(field.default_factory)})
        vars(node).update({new_names.get(name, name): value for name, value in state.items()})

    if new_names := {field.metadata["was"]: field.name for field in fields if field.metadata.get("was")}:
        cls.__setstate__ = unpickle  # type: ignore[attr-defined]
    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def replace(node: T, **changes: Any) -> T:
    """A copy with some fields changed, made without `__init__`."""
    changed = object.__new__(type(node))
    vars(changed).update(vars(node) | changes)
    return changed


@pytree
class Named(Mapping[str, Any]):
    """A read-only mapping that, unlike a dict, keeps its order through `jit`."""

    names: tuple[str, ...] = static()
    entries: tuple[Any, ...]

    def __init__(self, items: Mapping[str, Any]) -> None:
        vars(self).update(names=tuple(items), entries=tuple(items.values()))

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(name)
        return self.entries[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Named({', '.join(self.names)})"


@pytree
class Added:
    """Arrays that a result has gained. A checkpoint that was written without them gives NaN in their place."""

    value: Any


def added_leaves(structure: Any) -> list[bool]:
    parts = jax.tree.leaves(structure.unflatten(range(structure.num_leaves)), lambda node: isinstance(node, Added))
    return [isinstance(part, Added) for part in parts for _ in jax.tree.leaves(part)]


class Constants:
    """Arrays as part of a tree's structure. Two are equal if they hold the very same arrays."""

    def __init__(self, leaves: list[Any]) -> None:
        self.leaves = leaves

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constants) and list(map(id, self.leaves)) == list(map(id, other.leaves))

    def __hash__(self) -> int:
        return hash(tuple(map(id, self.leaves)))


@pytree
class Shared:
    """A tree whose known arrays are not leaves, so that `vmap` does not copy them for each member of its result."""

    traced: list[Any]
    known: Constants = static()
    tree: Any = static()

    def __init__(self, value: Any) -> None:
        leaves, tree = jax.tree.flatten(value)
        traced = [leaf if isinstance(leaf, jax.core.Tracer) else None for leaf in leaves]
        known = Constants([leaf if other is None else None for leaf, other in zip(leaves, traced)])
        vars(self).update(traced=traced, known=known, tree=tree)

    def value(self, known: list[Any] | None = None) -> Any:
        """The tree, perhaps with stand-ins for its known arrays."""
        pairs = zip(self.traced, self.known.leaves if known is None else known)
        return self.tree.unflatten(other if leaf is None else leaf for leaf, other in pairs)
