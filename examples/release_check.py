"""Hold a new model to the last release. In pytest, write `assert check(...)`."""

from digits import DigitClassifier, loaders, trainer

from lightning_econformal import EConformalCallback, check

train, val = loaders(0.3, 0.7)
for name, epochs in (("released", 15), ("undertrained", 2)):
    conformal = EConformalCallback(
        method="tight_e", dirpath=f"runs/release_check/{name}", plot_every_n_epochs=0
    )
    trainer(conformal, max_epochs=epochs).fit(DigitClassifier(), train, val)

result = check("runs/release_check/undertrained", baseline="runs/release_check/released")
print(result)
print(f"`econformal check` would exit with {result.exit_code}.")
