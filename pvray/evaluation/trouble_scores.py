"""How the router does when a request lacks something: test forecasts issued again with each trouble laid on them."""

from itertools import compress

import numpy as np
import pandas as pd

from pvray.features.troubles import in_trouble, possible_troubles
from pvray.features.windows import Windows, underived
from pvray.routing.ensemble import Ensemble
from pvray.routing.finishing import CORE

NO_TROUBLE = "none"
TEAM_SEPARATOR = " + "


def trouble_sums(ensemble: Ensemble, windows: Windows, most: int) -> pd.DataFrame:
    """Score at most `most` of one plant's windows, unadapted. Return a row of sums for each trouble and team."""
    scored = np.flatnonzero(windows.scored().any(axis=1))
    drawn = underived(windows)[np.sort(np.random.default_rng(0).permutation(scored)[:most])]
    requests = {NO_TROUBLE: drawn} | {each: in_trouble(drawn, each) for each in possible_troubles(windows.layout)}
    truth = np.where(drawn.scored(), drawn.truth(), np.nan)
    tables = []
    for trouble, request in requests.items():
        routed = ensemble.route(request, CORE)
        point, quantiles = routed.prediction
        ran = (routed.weights * drawn.daytime()[..., None]).sum(axis=1) > 0
        sums = {
            "forecasts": 1,
            "members": ran.sum(axis=1),
            "targets": drawn.scored().sum(axis=1),
            "absolute": np.nansum(np.abs(point - truth), axis=1),
            "squared": np.nansum(np.square(point - truth), axis=1),
            "covered": ((quantiles[..., 0] <= truth) & (truth <= quantiles[..., -1])).sum(axis=1),
        }
        teams = [TEAM_SEPARATOR.join(compress(ensemble.members, own)) for own in ran]
        tables.append(pd.DataFrame({"trouble": trouble, "team": teams, **sums}))
    table = pd.concat(tables).groupby(["trouble", "team"], sort=False).sum().reset_index()
    return table.assign(plant=windows.sites[0].id)


def trouble_scores(sums: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each trouble. Errors and coverage are in %, as means over the plants."""
    plants = sums.drop(columns="team").groupby(["trouble", "plant"], sort=False).sum()
    by_plant = {
        "nmae": 100 * plants["absolute"] / plants["targets"],
        "nrmse": 100 * (plants["squared"] / plants["targets"]) ** 0.5,
        "picp": 100 * plants["covered"] / plants["targets"],
        "members_run": plants["members"] / plants["forecasts"],
    }
    teams = sums.pivot_table("forecasts", "trouble", "team", "sum", fill_value=0)
    usual = {"usual_team": teams.idxmax(axis=1), "usual_share": 100 * teams.max(axis=1) / teams.sum(axis=1)}
    return pd.DataFrame(by_plant).groupby("trouble", sort=False).mean().assign(**usual).reset_index()


def pick_shares(sums: pd.DataFrame) -> pd.DataFrame:
    """[trouble, member], the % of the forecasts for which the member ran."""
    picks = sums.assign(member=sums["team"].str.split(TEAM_SEPARATOR, regex=False)).explode("member")
    counts = picks.pivot_table("forecasts", "trouble", "member", "sum", fill_value=0, sort=False)
    return 100 * counts.div(sums.groupby("trouble")["forecasts"].sum().reindex(counts.index), axis=0)
