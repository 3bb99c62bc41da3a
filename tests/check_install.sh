#!/usr/bin/env bash
# Installs the last commit in both ways that a user can, each in a new environment outside the checkout.
# Usage: check_install.sh PYTHON TORCH_REQUIREMENT
set -euo pipefail
python=$1 torch=$2
repository=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
git clone --quiet "$repository" "$work/source"

try() {
    mkdir "$work/$1"
    cd "$work/$1"
    "$python" -m venv env
    env/bin/pip install --quiet --no-compile "$torch"
    env/bin/pip install --quiet --no-compile "$2"

    # The README's example, and the check of its answer that follows it in a comment.
    awk '/^(```|-->)$/ {on = 0} on; /^(```python|<!-- test)$/ {on = 1}' "$work/source/README.md" > example.py
    env/bin/python example.py
    grep -q "<img" report.html

    env/bin/activerel init
    echo "def margin(X): return X[:, 0] - X[:, 1]" > model.py
    sed -i.old 's/^# limit_state:/limit_state:/' study.yaml
    env/bin/activerel run study.yaml | tee answer.txt
    grep -q "converged" answer.txt
    echo "The $1 install works."
}

"$python" -m pip wheel --quiet --no-deps --wheel-dir "$work/dist" "$work/source"
try wheel "$work"/dist/activerel-*.whl
try git "git+file://$repository"
