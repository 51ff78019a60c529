"""A stand-in for a CUDA graph: it records the ops of a capture, and replays them on the same memory.

As on a GPU, no Python of the captured call runs again, a capture computes nothing, and reading a value back breaks it.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
_READ_BACK = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten._unique2}


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _address(tensor):
    return tensor.untyped_storage().data_ptr()


def _memory_of(tree):
    """Views that keep their shapes whatever becomes of the tensors, and that autograd does not know."""
    return tree_map_only(torch.Tensor, lambda tensor: tensor.data, tree)


class _Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ops = []

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket in _READ_BACK:
            raise RuntimeError("operation not permitted when stream is capturing")
        arguments = _memory_of((args, kwargs or {}))
        results = op(*args, **kwargs or {})
        given = set(map(_address, _tensors(arguments)))
        fresh = [None if _address(result) in given else result.data for result in _tensors(results)]
        writes = op._schema.is_mutable and torch.Tag.inplace_view not in op.tags
        if writes or any(result is not None for result in fresh):
            self.ops.append((op, arguments, fresh))
        return results


class RecordedGraph:
    device_type = "cpu"
    captures = replays = 0
    on_default_stream = True
    free = total = 80 << 30

    @classmethod
    def is_available(cls, device):
        return cls.on_default_stream

    @classmethod
    def memory(cls, device):
        return cls.free, cls.total

    def capture(self, step, device):
        type(self).captures += 1
        step()
        with _Recorder() as recorder:
            results = step()
        self.ops = recorder.ops
        own = [result for _, _, fresh in self.ops for result in fresh if result is not None]
        for tensor in own:
            tensor.untyped_storage().fill_(255)
        return results, sum(tensor.nbytes for tensor in own)

    def replay(self):
        type(self).replays += 1
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            for op, (args, kwargs), fresh in self.ops:
                for place, result in zip(fresh, _tensors(op(*args, **kwargs)), strict=True):
                    if place is not None:
                        place.copy_(result)

    @staticmethod
    def release_cache():
        pass
