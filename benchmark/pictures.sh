#!/usr/bin/env bash
# Draws the README's picture and each task's, on test seed 0.
set -euo pipefail
cd "$(dirname "$0")/../docs/images"

cellfree-gym render pfs --out network.png
cellfree-gym render pfs hfs --out paper.png
cellfree-gym render pfs greedy --env CellFreeUL-Small-v0 --out small.png
cellfree-gym render pfs greedy --env CellFreeUL-Mobile-v0 --out mobile.png
cellfree-gym render max-weight greedy --env CellFreeUL-Traffic-v0 --out traffic.png
cellfree-gym render hfs max-min-power --env CellFreeUL-Textbook-v0 --out textbook.png
cellfree-gym render pfs greedy --env CellFreeDL-v0 --out downlink.png
cellfree-gym render pfs strongest-rus --env CellFreeUL-Clusters-v0 --out clusters.png
cellfree-gym render greedy sleep-threshold --env CellFreeUL-Energy-v0 --out energy.png
