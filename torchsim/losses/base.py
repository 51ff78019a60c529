"""What all losses share."""

from copy import copy
from functools import partial
from inspect import Parameter, Signature, get_annotations
from typing import Any, ClassVar, Literal, dataclass_transform
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchsim import metrics
from torchsim.core.checks import check_choice
from torchsim.core.images import check_tensor
from torchsim.core.internals import assert_on_device
from torchsim.core.modules import Configured, check_options
from torchsim.core.numerics import compute_dtype
from torchsim.core.replay import Replayer, may_replay
from torchsim.core.tracing import is_exporting, is_plain_eager

Reduction = Literal["mean", "sum", "none"]
BlindSpot = Literal[
    "position", "brightness", "contrast", "negation", "colour", "rotation", "block content", "fine patterns"
]

_replayers: "WeakKeyDictionary[Loss, Replayer]" = WeakKeyDictionary()
"""The graphs of each loss. They are no attribute, so that no copy, replica or pickle of it has them."""


class Loss(Configured):
    """The base of all losses: `loss(input, target)`, with the options of its metric fixed at construction.

    A subclass sets `metric` to a name in `torchsim.metrics`, whose options it takes. It may override `per_image`.

    Args:
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
        **options: Options of the metric. Those that change with each batch, such as `mask`, can go to the call.

    Attributes:
        metric: The name of the metric.
        blind_spots: What the loss cannot see, and so cannot train. The manual's "Choosing a metric" explains each.

    Examples:
        >>> import torch
        >>> class SquaredSSIMLoss(Loss):
        ...     metric = "ssim"
        ...
        ...     def per_image(self, input, target, **options):
        ...         return super().per_image(input, target, **options).square()
        >>> SquaredSSIMLoss(window_size=7)(torch.full((16, 16), 0.25), torch.full((16, 16), 0.5))
        tensor(0.0400)
    """

    metric: ClassVar[str]
    blind_spots: ClassVar[tuple[BlindSpot, ...]] = ()
    _defaults: ClassVar[dict[str, Any]] = {}  # Of every option, where the class lists them.
    _filled_defaults: ClassVar[dict[str, Any]] = {}  # Those that are not None.
    _builtin: ClassVar[type["Loss"]]  # The nearest class whose methods are known to compute its metric's loss.
    _replays: ClassVar[bool] = True  # False where a step is too few launches to gain from a graph.

    def __init__(self, *, reduction: Reduction = "mean", **options: Any) -> None:
        given = {name: value for name, value in options.items() if not self._is_default(name, value)}
        super().__init__(given, self.known_options())
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.reduction = reduction
        if not self._overrides("per_image"):  # An override may need the rest of its own constructor.
            check_options(type(self).__name__, self.per_image, self.merged({}), self.known_options())

    def _is_default(self, name: str, value: Any) -> bool:
        return name in self._defaults and value is self._defaults[name]

    def _overrides(self, method: str) -> bool:
        """Whether a subclass computes this in its own way, which no shortcut may then pass over."""
        return getattr(type(self), method) is not getattr(self._builtin, method)

    def known_options(self) -> tuple[str, ...]:
        """The names of the options."""
        return tuple(self._defaults) or metrics.get(self.metric).options

    def merged(self, options: dict[str, Any]) -> dict[str, Any]:
        """The constructor's defaults, the options given to it over them, and those of one call over both."""
        return {**type(self)._filled_defaults, **super().merged(options)}

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        """The loss of each image: by default, how far its score falls short of the best."""
        metric = metrics.get(self.metric)
        score = metric.function(input, target, **options)
        return metric.best - score if metric.higher_is_better else score - metric.best

    def forward(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        options = self.merged(options)
        # A subclass may depend on anything, and a graph sees only arguments.
        if self._replays and may_replay(input) and type(self) is self._builtin and "per_image" not in vars(self):
            if self not in _replayers:
                _replayers[self] = Replayer()
            state = self.reduction, self.training
            return _replayers[self](partial(self._loss_in_state, state), input, target, options, state)
        return self._loss(input, target, options)

    def _loss_in_state(self, state: tuple[Reduction, bool], input: Tensor, target: Tensor, **options: Any) -> Tensor:
        """A second derivative makes the call again, by when the module may have been switched."""
        loss = self
        if state != (self.reduction, self.training):
            loss = copy(self)
            loss.reduction, loss.training = state
        return loss._loss(input, target, options)

    def _loss(self, input: Tensor, target: Tensor, options: dict[str, Any]) -> Tensor:
        losses = self.per_image(input, target, **options)
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()

    def with_target(self, target: Tensor, **options: Any) -> "FixedTarget":
        """A module that takes the input alone. A loss on features then finds the target's only once.

        The target is copied, and takes no gradient. `options` are those that would go to each call.

        Examples:
            >>> import torch
            >>> from torchsim.losses import LRILoss
            >>> loss = LRILoss().with_target(torch.rand(1, 1, 32, 32))
            >>> loss(torch.rand(4, 1, 32, 32)).shape
            torch.Size([])
        """
        return FixedTarget(self, target, options)

    def _features(self, target: Tensor, **options: Any) -> Tensor | None:
        """What `per_image` can be given as `features` to spare it the work on the target, if there is such a thing."""
        return None

    def extra_repr(self) -> str:
        return f"reduction={self.reduction!r}, {super().extra_repr()}".rstrip(", ")


Loss._builtin = Loss


@dataclass_transform(kw_only_default=True, eq_default=False)
class _LossWithFields(Loss):
    """Tells editors and type checkers that the fields of a subclass are its constructor's keywords."""


class BuiltinLoss(_LossWithFields):
    """The base of the package's losses. Each lists its options as a dataclass does its fields, and inherits more."""

    _fields: ClassVar[dict[str, Parameter]] = {}
    __signature__: ClassVar[Signature | None]

    reduction: Reduction = "mean"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.__module__.startswith("torchsim.losses."):  # A user's attributes and constructor are their own.
            if "__init__" in vars(cls):
                cls.__signature__ = None
            return
        own = {
            name: _keyword(name, kind, vars(cls)[name]) for name, kind in get_annotations(cls).items() if name[0] != "_"
        }
        for name in own:
            if not hasattr(cls.__base__, name):
                delattr(cls, name)  # It would hide a parameter of that name.
        cls._fields = own | cls._fields
        cls._defaults = {name: field.default for name, field in cls._fields.items()}
        cls._filled_defaults = {name: value for name, value in cls._defaults.items() if value is not None}
        cls._builtin = cls
        cls.__signature__ = Signature([*cls._fields.values(), _keyword("reduction", Reduction, "mean")])


def _keyword(name: str, annotation: Any, default: Any) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=annotation, default=default)


class FixedTarget(Configured):
    """A loss with its target, from `Loss.with_target`. Options that go to a call make it find the features again.

    Attributes:
        target: Its own copy. If that or an option is replaced or written to, the features follow.
    """

    target: Tensor
    features: Tensor | None

    def __init__(self, loss: Loss, target: Tensor, options: dict[str, Any]) -> None:
        super().__init__(options, loss.known_options())
        self.loss = loss
        self.target = target

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "target":
            return super().__setattr__(name, value)
        with torch.inference_mode(False):
            super().__setattr__(name, check_tensor("target", value).detach().clone())
        return self._find_features()

    def _sources(self) -> list[Any]:
        """All that the features follow from."""
        return [self.loss, self.target, *self.loss.merged(self.merged({})).values()]

    def _find_features(self) -> None:
        loss = self.loss
        sources = self._sources()
        is_trained = any(isinstance(value, Tensor) and value.requires_grad for value in sources)
        is_changed = loss._overrides("per_image") or loss._overrides("forward")  # It may then alter the target.
        with torch.inference_mode(False), torch.no_grad():
            features = None if is_changed or is_trained else loss._features(self.target, **loss.merged(self.merged({})))
            self._found_for = None if features is None else self.target.clone()
        self.features = features
        self._precision = None if features is None else features.dtype
        self._stamp = _stamp(sources)
        self._stamped = sources  # Held, so that no other object gets one of their ids.

    def _current_features(self) -> Tensor | None:
        if self.features is None or self._found_for is None:
            return None
        if torch.compiler.is_compiling():
            if not is_exporting():  # A graph cannot tell that a tensor was written to, but it can compare values.
                is_same = torch.isclose(self.target, self._found_for, rtol=0, atol=0, equal_nan=True).all()
                assert_on_device(is_same, "a compiled loss's target was changed in place; assign to .target instead")
        elif self._stamp != _stamp(self._sources()):
            if not is_plain_eager():
                return None
            self._find_features()
        return self.features

    def forward(self, input: Tensor, **options: Any) -> Tensor:
        features = None if options else self._current_features()
        # Features are of no use to a call in another precision, nor once they have been cast.
        if features is None or not features.dtype == self._precision == compute_dtype(input, self.target):
            return self.loss(input, self.target, **self.merged(options))
        return self.loss(input, self.target, features=features, **self.merged({}))


def _stamp(values: list[Any]) -> list[tuple[int, int]]:
    """What changes when one of `values` is replaced or, as a tensor, written to."""
    return [
        (id(value), value._version if isinstance(value, Tensor) and not value.is_inference() else 0) for value in values
    ]
