"""Draw the pictures of the README and the guide, from the demo, into docs/figures."""

import io
from pathlib import Path

from PIL import Image

import nct_torch as nct
from nct_torch.simulation.simulate import farmers

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def save_small(axes, name):
    drawn = io.BytesIO()
    axes.figure.savefig(drawn, format="png", dpi=220)
    Image.open(drawn).convert("RGB").quantize(128).save(FIGURES / name, optimize=True)


experiment = nct.Experiment.from_frames(
    *farmers(),
    unit="id",
    cluster="village",
    treatment="trained",
    outcome="harvest",
    covariates=["age", "male", "acres", "region"],
    directed=False,
    design=nct.Bernoulli(0.4),
)
save_small(nct.discover(experiment, max_depth=2).plot(), "guide-tree.png")  # As in `nct demo`.
save_small(nct.discover(experiment).plot_effects(), "guide-effects.png")
save_small(nct.plot_network(experiment), "guide-network.png")
