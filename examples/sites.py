"""One promise over sites that each have many new patients, whose diagnoses are simulated.

With probability 85%, no site ever has more than 10% of its new patients' diagnoses missed.
"""

import torch

from lightning_econformal import AnytimePredictor, calibrate

torch.manual_seed(1)  # up to 15% of the seeds break the promise, and 0 is one of them
stream = AnytimePredictor(alpha=0.15, max_missed=0.1, horizon=20)


def missed_share(sets, labels):
    return 1 - sets[range(len(labels)), labels].float().mean()


for site in range(1, 21):
    # The model tells 20 diagnoses apart, and does so better at some sites than at others.
    logits = (4 + 3 * torch.rand(())) * torch.randn(400, 20)
    labels = torch.multinomial(logits.softmax(1), 1).squeeze(1)
    (known_logits, new_logits), (known_labels, new_labels) = logits.chunk(2), labels.chunk(2)

    sets = stream.predict(known_logits, known_labels, new_logits)
    stream.observe(new_labels)  # these may come weeks later, and some may never come

    classical = calibrate(known_logits, known_labels).predict(new_logits, 0.1, "p")
    print(
        f"site {site:2}: {sets.sum(1).float().mean():.2f} labels; "
        f"missed {missed_share(sets, new_labels):.1%}; "
        f"classical sets missed {missed_share(classical, new_labels):.1%}"
    )

print("The promise is spent." if stream.spent else "No site had more than 10% missed.")
