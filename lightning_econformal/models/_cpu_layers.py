"""Layers that compute what torch's own do, in ways that a CPU trains faster.

Each is torch's own layer on an accelerator, and wherever no gradient is needed.
"""

from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, linear, pad

from lightning_econformal._core.tensors import trains_on_cpu


class DepthwiseConv2d(nn.Conv2d):
    """A convolution that does its own padding on a feature map that is smaller than its kernel.

    On such a map, torch's CPU code for the gradient of a padded kernel is very slow.
    """

    def forward(self, maps: Tensor) -> Tensor:
        side = max(maps.shape[2:])
        if not trains_on_cpu(maps) or side >= self.kernel_size[0]:
            return super().forward(maps)
        radius = self.kernel_size[0] // 2
        # Weights that lie further from the centre than the map is wide meet only zeros.
        reach = min(radius, side - 1)
        used = slice(radius - reach, radius + reach + 1)
        weight = self.weight[:, :, used, used]
        return conv2d(pad(maps, [reach] * 4), weight, self.bias, self.stride, groups=self.groups)


class PointwiseConv2d(nn.Conv2d):
    """A 1 × 1 convolution as a matrix product, which needs no reordering of its weights."""

    def forward(self, maps: Tensor) -> Tensor:
        if not trains_on_cpu(maps):
            return super().forward(maps)
        channels_last = maps.permute(0, 2, 3, 1)
        return linear(channels_last, self.weight.flatten(1), self.bias).permute(0, 3, 1, 2)


class GlobalAveragePool(nn.AdaptiveAvgPool2d):
    """The mean of each feature map, with a gradient that keeps the maps' memory format.

    The gradient of torch's own layer has its channels first. Every layer before it then has to
    mix two formats, which a CPU cannot vectorize.
    """

    def forward(self, maps: Tensor) -> Tensor:
        if not trains_on_cpu(maps):
            return super().forward(maps)
        return avg_pool2d(maps, maps.shape[2:])


def use_cpu_layers(efficientnet: nn.Module) -> None:
    """Put these layers into torchvision's EfficientNet. Its weights and their names stay."""
    for parent in list(efficientnet.modules()):
        for name, layer in parent.named_children():
            if isinstance(layer, nn.AdaptiveAvgPool2d):
                setattr(parent, name, GlobalAveragePool(1))
            elif isinstance(layer, nn.SiLU):
                layer.inplace = False  # or the gradient needs a copy of the input
            elif isinstance(layer, nn.Conv2d) and layer.groups > 1:
                setattr(parent, name, _with_weights_of(layer, DepthwiseConv2d))
            elif isinstance(layer, nn.Conv2d) and layer.kernel_size == (1, 1):
                setattr(parent, name, _with_weights_of(layer, PointwiseConv2d))


def _with_weights_of(layer: nn.Conv2d, kind: type[nn.Conv2d]) -> nn.Conv2d:
    size = layer.kernel_size[0]
    replacement = kind(
        layer.in_channels,
        layer.out_channels,
        size,
        stride=layer.stride[0],
        padding=size // 2,
        groups=layer.groups,
        device="meta",  # so that no random numbers are drawn for weights that are replaced
    )
    replacement.weight = layer.weight
    replacement.bias = layer.bias
    return replacement
