"""Recognize a plain model: one that does the same PyTorch operations in every call.

PyTorch's own layers are plain. A user's class is plain if its `forward` only calls its layers and
the functions in `OPERATIONS`. So it has no `if`, keeps no state, and calls no other Python code.
"""

import dis
from types import FunctionType

import torch
from torch import nn
from torch.nn.modules import module as torch_module

RESHAPES = {"flatten", "view", "reshape"}
OPERATIONS = RESHAPES | {"linear", "conv2d", "max_pool2d", "avg_pool2d", "dropout", "dropout2d"}
OPERATIONS |= {"relu", "relu_", "tanh", "sigmoid", "log_softmax"}
SHAPE_QUERIES = {"shape", "size", "dim", "ndim"}

_NAMESPACES = torch, nn, nn.functional
_KNOWN_NAMES = OPERATIONS | SHAPE_QUERIES | {"nn", "functional"}
_MAY_DEFINE = {"__init__", "forward", "extra_repr"}
# The beginnings of the names of the allowed instructions. Other Python versions may have other
# instructions. A model that uses one of those is not plain, which costs only speed.
_INSTRUCTIONS = (
    *("RESUME", "NOP", "LOAD_FAST", "STORE_FAST", "LOAD_CONST", "LOAD_SMALL_INT", "RETURN_VALUE"),
    *("PUSH_NULL", "PRECALL", "KW_NAMES", "CALL", "BUILD_TUPLE", "BINARY_SUBSCR", "BINARY_OP"),
    *("GET_ITER", "FOR_ITER", "JUMP_BACKWARD", "END_FOR", "POP_ITER", "POP_TOP"),
)


def is_plain(model: nn.Module) -> bool:
    hooks = [x for name, x in vars(torch_module).items() if _holds_hooks(name)]
    for layer in model.modules():
        if not (type(layer).__module__.startswith("torch.nn.modules.") or _has_plain_class(layer)):
            return False
        if any(callable(x) for x in vars(layer).values()):  # such as a replaced `forward`
            return False
        hooks += [x for name, x in vars(layer).items() if _holds_hooks(name)]
    for x in model.parameters():
        hooks += [type(x) is not nn.Parameter, x._backward_hooks, x._post_accumulate_grad_hooks]
    return not any(hooks)


def _holds_hooks(name: str) -> bool:
    return name.startswith("_") and name.endswith("_hooks")


def _has_plain_class(layer: nn.Module) -> bool:
    kind, forward = type(layer), type(layer).forward
    methods = {name for name, x in vars(kind).items() if hasattr(x, "__get__")} - _MAY_DEFINE
    overridden = any(hasattr(nn.Module, name) or name in _KNOWN_NAMES for name in methods)
    if kind.__bases__ != (nn.Module,) or overridden or not isinstance(forward, FunctionType):
        return False
    if forward.__defaults__ or forward.__kwdefaults__:
        return False
    return all(_is_allowed(x, layer, forward) for x in dis.get_instructions(forward))


def _is_allowed(instruction: dis.Instruction, layer: nn.Module, forward: FunctionType) -> bool:
    name = instruction.argval
    if instruction.opname == "LOAD_GLOBAL":
        return any(forward.__globals__.get(name) is x for x in _NAMESPACES)
    if instruction.opname not in ("LOAD_ATTR", "LOAD_METHOD"):
        return instruction.opname.startswith(_INSTRUCTIONS)
    if hasattr(type(layer), name):  # a method or a property
        return False
    if not hasattr(layer, name):
        return name in _KNOWN_NAMES
    return isinstance(getattr(layer, name), nn.Module | int | float)
