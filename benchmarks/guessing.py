"""How well the next intervention can be guessed: python -m benchmarks.guessing [--blocks 1000]

The guesser knows the design and the block's earlier allocations, and names the commonest intervention among the rows
that can be allocated. There are two interventions.
"""

import argparse
from statistics import fmean, stdev

import numpy as np

from ixtrial import Design
from ixtrial.randomisation.block_queue import BlockQueue
from ixtrial.randomisation.blocks import Block, blocks_of

TEAMS = (4, 8)
CASELOADS = (2, 4, 8, 16, 32)


def chances(block: Block, seed: int, one_only: bool) -> list[float]:
    """With `one_only`, all are declared unavailable but one, drawn at random from those who have places left."""
    queue, rng = BlockQueue(block, str(seed)), np.random.default_rng(seed)
    found = []
    while queue.waiting:
        away = []
        if one_only:
            away = sorted({queue.row(number).holder for number in queue.waiting})
            del away[rng.integers(len(away))]
        found.append(queue.chance_of_guessing(away))
        queue.take(away)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=1000)
    blocks = parser.parse_args().blocks
    print("| Therapists | Caseload | Block | Everyone: chance | Certain | One therapist: chance | Certain |")
    print("|--:" * 7 + "|")
    errors = []
    for team in TEAMS:
        for caseload in CASELOADS:
            block = blocks_of(Design(2, team, caseload // 2))[1, 1]
            cells = [team, caseload, len(block.rows)]
            for one_only in (False, True):
                runs = [chances(block, seed, one_only) for seed in range(blocks)]
                means = [fmean(run) for run in runs]
                errors.append(stdev(means) / blocks**0.5)
                cells += [f"{fmean(means):.3f}", f"{fmean(run.count(1) / len(run) for run in runs):.1%}"]
            print("| " + " | ".join(map(str, cells)) + " |")
    print(f"The largest standard error of a chance is {max(errors):.4f}.")


if __name__ == "__main__":
    main()
