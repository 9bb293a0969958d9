"""Other published coordinate systems, to compare ours with under the same probe budget."""

from ncsd.simulation.baselines.dmfsgd import Dmfsgd
from ncsd.simulation.baselines.ides import Ides
from ncsd.simulation.baselines.phoenix import Phoenix
from ncsd.simulation.baselines.vivaldi import Vivaldi
from ncsd.simulation.network import Model

BASELINES: dict[str, Model] = {
    "vivaldi": Vivaldi,
    "ides": Ides,
    "phoenix": Phoenix,
    "dmfsgd": Dmfsgd,
}
