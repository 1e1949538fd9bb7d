#!/usr/bin/env bash
# Install mlgrad outside the checkout, from a wheel and from a git URL (the last commit), and use it from elsewhere.
# Usage: check_install.sh PYTHON, whose environment lends its dependencies so that PyTorch is not fetched again.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH
export MLGRAD_CACHE=$scratch/cache

site_packages() { "$1" -c "import sysconfig; print(sysconfig.get_path('purelib'))"; }

# A folder named in a .pth file has its own .pth files ignored, so the checkout's editable install stays out of reach.
check() {
    local venv=$scratch/$1/venv work="$scratch/$1/my work"
    echo "Installing $2"
    "$python" -m venv --without-pip "$venv"
    "$python" -m pip --python "$venv/bin/python" install --quiet --no-deps "$2"
    site_packages "$python" >"$(site_packages "$venv/bin/python")/dependencies.pth"

    mkdir -p "$work/conf/case"
    cd "$work"
    printf '# @package _global_\ndefaults: [riemann, _self_]\nmesh: {cells: 200}\ntime: {steps: 7}\n' >conf/case/mine.yaml
    "$venv/bin/mlgrad" train experiment=smoke hydra.run.dir=trained
    "$venv/bin/mlgrad" simulate --config-dir conf case=mine weights=trained/weights.safetensors hydra.run.dir=own
    "$venv/bin/mlgrad" simulate --config-dir conf case=mine weights=default hydra.run.dir=shipped
    "$venv/bin/python" - <<'EOF'
import json, sys
from mlgrad.cli.config.compose import CONFIG_DIR

assert CONFIG_DIR.is_relative_to(sys.prefix), f"the configs came from {CONFIG_DIR}"
for run in ("own", "shipped"):
    with open(f"{run}/result.json") as file:
        result = json.load(file)
    assert result["steps"] == 7 and result["min_pressure"] > 0, result
EOF
}

cd "$scratch"
"$python" -m build --outdir "$scratch/dist" "$checkout" >build.log 2>&1 || { cat build.log; exit 1; }
check wheel "$scratch"/dist/*.whl
check git "git+file://$checkout"
echo "Both installs train and simulate."
