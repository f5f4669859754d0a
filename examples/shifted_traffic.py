"""Keep the coverage under a shift, with weights that are estimated from unlabelled traffic.

A tenth of the labelled scans are noisy, and most of the traffic is. The guarantee is exact for true
weights, so with these estimated ones it is approximate.
"""

import torch
from digits import DigitClassifier, loaders, trainer
from sklearn.linear_model import LogisticRegression

from lightning_econformal import calibrate

train, held_out = loaders(0.4, 0.6)
model = DigitClassifier()
trainer().fit(model, train)
pixels, digits = held_out.dataset[:]


def scan(count, noisy_share):
    rows = torch.randint(len(digits), (count,))
    is_noisy = torch.rand(count, 1) < noisy_share
    return pixels[rows] + 0.4 * torch.randn(count, 64) * is_noisy, digits[rows]


def roughness(images):
    return images.diff(dim=1).abs().mean(dim=1, keepdim=True).numpy()


# A classifier learns to tell traffic from labelled scans. These rows do not calibrate.
like_labelled, like_traffic = scan(2000, 0.1)[0], scan(2000, 0.7)[0]
is_traffic = [0] * len(like_labelled) + [1] * len(like_traffic)
teller = LogisticRegression(C=1000).fit(
    roughness(torch.cat([like_labelled, like_traffic])), is_traffic
)


def weight_of(images):
    """The odds of being traffic say how much likelier a scan is there, up to a constant."""
    chances = teller.predict_proba(roughness(images))
    return chances[:, 1] / chances[:, 0]


(labelled, labels), (traffic, true_labels) = scan(4000, 0.1), scan(4000, 0.7)
plain = calibrate(model(labelled), labels)
weighted = calibrate(model(labelled), labels, weights=weight_of(labelled))
print(f"The {weighted.n:,} calibration rows count as {weighted.effective_n:.0f}.")
for name, sets in {
    "without weights": plain.predict(model(traffic), 0.1, "p"),
    "with weights": weighted.predict(model(traffic), 0.1, "p", weights=weight_of(traffic)),
}.items():
    coverage = sets[torch.arange(len(sets)), true_labels].float().mean()
    print(f"{name}: coverage {coverage:.1%}, mean size {sets.sum(dim=1).float().mean():.2f}")
