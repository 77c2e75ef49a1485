"""A Pyro model's own source, run by NumPyro, so that NUTS gets the model just as it was written.

This covers what the gallery's models use and no more. ``nuts.check_twin`` says if it was enough.
"""

import ast
import inspect
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions

_ALIKE = "einsum exp log log1p logaddexp ones sqrt tanh where zeros".split()

#: What stands for ``torch``. Tensor methods of these names, which JAX's arrays lack, go here too.
_TORCH = SimpleNamespace(
    **{name: getattr(jnp, name) for name in _ALIKE},
    cat=jnp.concatenate,
    sigmoid=jax.nn.sigmoid,
    special=jax.scipy.special,
    to=jnp.astype,
    unbind=lambda x, dim: jnp.unstack(x, axis=dim),
)


class _Respell(ast.NodeTransformer):
    """``x.exp()`` becomes ``torch.exp(x)``, and ``keepdim`` becomes ``keepdims``."""

    def __init__(self, scope: dict[str, Any]) -> None:
        self.modules = {name for name, value in scope.items() if isinstance(value, ModuleType)}

    def visit_Call(self, call: ast.Call) -> ast.Call:
        self.generic_visit(call)
        for keyword in call.keywords:
            keyword.arg = "keepdims" if keyword.arg == "keepdim" else keyword.arg
        method = call.func
        if isinstance(method, ast.Attribute) and method.attr in vars(_TORCH):
            if ast.unparse(method.value) not in self.modules:
                call.args.insert(0, method.value)
                method.value = ast.Name("torch", ast.Load())
        return call


def to_numpyro(model: Callable) -> Callable:
    """For a function that knows Pyro as ``pyro`` and ``dist``, and calls no helper of its own."""
    tree = _Respell(model.__globals__).visit(ast.parse(inspect.getsource(model)))
    ast.increment_lineno(ast.fix_missing_locations(tree), model.__code__.co_firstlineno - 1)
    scope = model.__globals__ | {"pyro": numpyro, "dist": numpyro.distributions, "torch": _TORCH}
    exec(compile(tree, inspect.getfile(model), "exec"), scope)
    return scope[model.__name__]
