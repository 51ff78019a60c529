"""A denoiser as a layer that learns its strength."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchsim.core.checks import check_number, keyword_options
from torchsim.core.modules import Configured, check_options


class DenoiserLayer(Configured):
    """`_function` with its options, and with the parameter `log_strength`, the logarithm of a factor on `strength`."""

    _function: ClassVar[Callable[..., Tensor]]

    def __init__(self, **options: Any) -> None:
        function = type(self)._function
        known = keyword_options(function)
        super().__init__(options, known)
        check_options(type(self).__name__, lambda image, _, **given: function(image, **given), options, known)
        self.log_strength = nn.Parameter(torch.zeros(()))

    def forward(self, image: Tensor, **options: Any) -> Tensor:
        options = self.merged(options)
        strength = options.pop("strength", 1)
        strength = strength if isinstance(strength, Tensor) else check_number("strength", strength, 0)
        return type(self)._function(image, strength=strength * self.log_strength.exp(), **options)
