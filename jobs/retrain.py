"""A scheduled job: search again from last time's winners, backtest, and refit on all the data for deployment.

ray job submit --working-dir jobs -- python retrain.py experiments/day-ahead.yaml s3://my-bucket/2025-07 \
    --previous s3://my-bucket/2025-06
"""

import argparse

import pvray


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment")
    parser.add_argument("out", help="gets the folders run and deploy")
    parser.add_argument("--previous", help="the last time's out")
    args = parser.parse_args()

    run = pvray.run(args.experiment, f"{args.out}/run", start_from=args.previous and f"{args.previous}/run")
    print(run.leaderboard()[["model", "nmae", "nrmse", "skill"]].to_string(index=False))
    print(f"Bundle {pvray.refit(run.path, f'{args.out}/deploy').version} is in {args.out}/deploy")


if __name__ == "__main__":
    try:
        main()
    except pvray.UserError as error:
        print(error)
        raise SystemExit(2) from None
