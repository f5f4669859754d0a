"""LeNet and EfficientNet-B0."""

import torch
from torch import nn

from lightning_econformal.models._classifier import Classifier
from lightning_econformal.models._cpu_layers import use_cpu_layers


class LeNet(Classifier):
    """The paper's LeNet, for 1x28x28 images with pixels in [0, 1].

    Args:
        num_classes: 62 for FEMNIST.
        lr: the learning rate, which a cosine takes to 0 over the Trainer's `max_epochs`.
        momentum: of SGD.
        weight_decay: of SGD.

    Examples:
        >>> LeNet()(torch.zeros(2, 1, 28, 28)).shape
        torch.Size([2, 62])
    """

    def __init__(
        self,
        num_classes: int = 62,
        lr: float = 0.1,
        momentum: float = 0.9,
        weight_decay: float = 5e-4,
    ) -> None:
        network = nn.Sequential(
            nn.Conv2d(1, 6, 5),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Conv2d(6, 16, 5),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Flatten(),
            nn.Linear(16 * 4 * 4, 120),
            nn.ReLU(),
            nn.Linear(120, 84),
            nn.ReLU(),
            nn.Linear(84, num_classes),
        )
        super().__init__(network, lr, momentum, weight_decay)
        self.save_hyperparameters()


class EfficientNetB0(Classifier):
    """torchvision's EfficientNet-B0 with a stem of stride 1, for 3x32x32 images.

    Args:
        num_classes: 10 for CIFAR-10.
        lr: the learning rate, which a cosine takes to 0 over the Trainer's `max_epochs`.
        momentum: of SGD.
        weight_decay: of SGD.

    Examples:
        >>> EfficientNetB0()(torch.zeros(2, 3, 32, 32)).shape
        torch.Size([2, 10])
    """

    def __init__(
        self,
        num_classes: int = 10,
        lr: float = 0.1,
        momentum: float = 0.9,
        weight_decay: float = 5e-4,
    ) -> None:
        from torchvision.models import efficientnet_b0

        network = efficientnet_b0(num_classes=num_classes)
        network.features[0][0].stride = (1, 1)
        # torchvision scales this layer by the class count, which for 10 classes gives huge logits.
        network.classifier[-1].reset_parameters()
        _initialize_for_short_training(network)
        use_cpu_layers(network)
        network = network.to(memory_format=torch.channels_last)
        super().__init__(network, lr, momentum, weight_decay)
        self.save_hyperparameters()


def _initialize_for_short_training(efficientnet: nn.Module) -> None:
    from torchvision.models.efficientnet import MBConv

    for layer in efficientnet.modules():
        if isinstance(layer, nn.Conv2d) and layer.groups > 1:
            # torchvision's scale overlooks the groups, and leaves these weights far too small.
            nn.init.kaiming_normal_(layer.weight, mode="fan_in")
        elif isinstance(layer, MBConv) and layer.use_res_connect:
            # Each residual block starts as the identity (Goyal et al., arXiv:1706.02677).
            last_batch_norm = layer.block[-1][1]
            nn.init.zeros_(last_batch_norm.weight)
