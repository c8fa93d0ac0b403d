"""Run the benchmark suite, and print each system's loss relative to that of the members' plain mean.

python benchmarks/suite runs/suite [--tasks korea,oibc] [--search] [--peers by-hand,autogluon] [--ideas]

PVRAY_DATA names the folder of the public data sets. Forecasts are kept, so a second run fits only what is new.
"""

import argparse
from pathlib import Path

import pandas as pd
from kept import Kept
from peers import PEERS, peer_forecasts, run_peer
from picking import FIXED, IN_HINDSIGHT, RANDOM, Picking, team_figures
from scoring import TaskScores, left_out_choices, markdown, relative_table
from searching import other_uses, searched
from systems import EVERYONE, IDEAS, MEAN, PICKED, ROUTER, Routing, adapted_peers
from tasks import TASKS, ingest_all
from threadpoolctl import threadpool_limits

from pvray.experiment.learning import Search
from pvray.pipeline.fitting.unsearched import unsearched_members
from pvray.pipeline.progress import Progress
from pvray.search.presets import PRESETS, searched_families

SEARCHED = "router after a search"


def score(task: str, arguments: argparse.Namespace) -> tuple[TaskScores, TaskScores, dict[str, float]]:
    """Return the scores of the test period, those with troubles mixed in, and how many members ran."""
    kept = Kept(task, arguments.out)
    defaults = [kept.recipe(family) for family in searched_families(kept.experiment.search)]
    joined = unsearched_members(kept.experiment, kept.dataset, kept.validation, Progress())
    routing = Routing(kept, [*defaults, *joined])
    forecasts = routing.systems() | (routing.ideas() if arguments.ideas else {})
    forecasts |= {recipe.name: routing.member(recipe.name) for recipe in joined}
    if arguments.search is not None:
        winners, trials = searched(kept, Search(preset=arguments.preset, budget=arguments.search))
        changed = [winner.family for winner in winners if winner not in defaults]
        print(f"{task}: {len(trials)} trials added or changed {', '.join(changed) or 'no family'}")
        after = Routing(kept, [*winners, *joined])
        print(f"{task}: after the search, {team_figures(after.teams())}")
        forecasts[SEARCHED] = after.routed()
        for name, members in other_uses(trials).items() if arguments.ideas else ():
            forecasts[name] = Routing(kept, [*members, *joined]).routed()
    for peer in arguments.peers:
        run_peer(peer, kept, arguments.out / "environments")
    scores = TaskScores(kept.test_windows, forecasts | adapted_peers(kept, peer_forecasts(kept)))
    print(markdown(scores.figures.drop(list(IDEAS), errors="ignore"), task), end="\n\n", flush=True)
    picking = Picking(kept, routing)
    in_troubles = {f"{name} with troubles": value for name, value in team_figures(picking.teams).items()}
    return scores, TaskScores(kept.mixed_windows, picking.systems()), team_figures(routing.teams()) | in_troubles


def main() -> None:
    def among(valid: list[str]) -> dict[str, object]:
        def split(text: str) -> list[str]:
            if unknown := set(text.split(",")) - set(valid):
                raise argparse.ArgumentTypeError(f"there is no {', '.join(sorted(unknown))}")
            return text.split(",")

        return {"type": split, "help": f"some of {','.join(valid)}"}

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--tasks", default=list(TASKS), **among(list(TASKS)))
    parser.add_argument("--peers", default=[], **among(list(PEERS)))
    parser.add_argument("--search", nargs="?", const="10min", metavar="TIME", help="a search, on one core")
    parser.add_argument("--preset", default="balanced", choices=list(PRESETS), help="of that search")
    parser.add_argument("--ideas", action="store_true", help="judge the ideas in systems.py")
    arguments = parser.parse_args()
    ingest_all(arguments.tasks, arguments.out)
    with threadpool_limits(1):
        results = [score(task, arguments) for task in arguments.tasks]
    scores, troubled, teams = (dict(zip(arguments.tasks, each, strict=True)) for each in zip(*results, strict=True))
    teams = pd.DataFrame(teams).T

    tables = {
        "Against the mean, %": relative_table(scores, [ROUTER, EVERYONE, PICKED, *PEERS], MEAN),
        "Against all members, %": relative_table(scores, [ROUTER, *(f"at most {n}" for n in (1, 2, 3))], EVERYONE),
        "Teams": pd.concat([teams, teams.mean().to_frame("mean").T]),
        "With troubles, against the router, %": relative_table(troubled, [FIXED, IN_HINDSIGHT, RANDOM], ROUTER),
        "Against the picked member, %": relative_table(scores, [ROUTER], PICKED),
    }
    if arguments.search is not None:
        tables["Against no search, %"] = relative_table(scores, [SEARCHED, *other_uses([])], ROUTER)
    if arguments.ideas:
        tables["Ideas against the mean, %"] = relative_table(scores, list(IDEAS), MEAN)
        tables["Left out"] = left_out_choices(scores, list(IDEAS), MEAN)
    print(*(markdown(table, title) for title, table in tables.items()), sep="\n\n")


if __name__ == "__main__":
    main()
