"""Made-up firms, as registers and invoices write their names."""

import numpy as np
import pandas as pd

from sparklink.simulation import noise
from sparklink.simulation.population import Population
from sparklink.simulation.scenario import Scenario

TRADES = (
    "Bakery Bank Brewery Builders Capital Chemicals Consulting Dental Design Electric Energy Engineering Farms Foods"
    " Freight Furniture Garage Holdings Imports Insurance Laundry Logistics Marine Media Medical Metals Mining Motors"
    " Optics Packaging Paper Pharma Plastics Printing Realty Roofing Software Steel Systems Textiles Timber Travel"
)
FORMS = ("Ltd", "Limited", "Inc", "Inc.", "LLC", "GmbH", "B.V.", "& Co", "Group", "")
RECORDS_PER_FIRM = 1.4
ANOTHER_FORM, NO_TRADE, MOVED = 0.4, 0.05, 0.1
"""The chances that a record has these."""


def simulate_firms(records: int, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Records of a `name`, made of two founders, a trade and a legal form, with a `street` and `zip`; and the truth."""
    rng, firms = np.random.default_rng(seed), round(records / RECORDS_PER_FIRM)
    population = Population(firms, rng)
    firm = rng.permutation(np.append(np.arange(firms), rng.integers(firms, size=records - firms)))
    founder, partner = (population.people(firms, households=False)[0]["last"].to_numpy() for _ in range(2))
    trade, form = (rng.choice(np.array(words, object), firms)[firm] for words in (TRADES.split(), FORMS))
    form = np.where(rng.random(records) < ANOTHER_FORM, rng.choice(np.array(FORMS, object), records), form)
    trade = np.where(rng.random(records) < NO_TRADE, "", trade)
    home = np.where(rng.random(records) < MOVED, rng.integers(firms, size=records), firm)
    true = population.addresses(firms).iloc[home].assign(first=founder[firm], last=partner[firm], dob="")
    written = noise.record(true, Scenario(errors=0, missing=0), rng)
    ids = [f"f{row:08d}" for row in range(records)]
    name = (written["first"] + " " + written["last"] + " " + trade + " " + form).str.strip()
    frame = pd.DataFrame({"rec_id": ids, "name": name, "street": written["house"] + " " + written["street"]})
    return frame.assign(zip=written["zip"]), pd.DataFrame({"file": "all", "rec_id": ids, "entity": firm})
