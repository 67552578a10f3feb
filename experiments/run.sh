#!/bin/sh
# Regenerates the tables and pictures in this folder: sh experiments/run.sh [NAME ...]
# A stopped run goes on from outputs/experiments. Delete that folder after a change to a receiver.
set -eu
cd "$(dirname "$0")/.."

names=$*
figure() {
    name=$1
    shift
    case " ${names:-$name} " in *" $name "*) ;; *) return ;; esac
    rismp "$@" "hydra.sweep.dir=outputs/experiments/$name"
    cp "outputs/experiments/$name/results.csv" "experiments/$name.csv"
    cp "outputs/experiments/$name/results.png" "experiments/$name.png"
}

figure protocols experiment=protocols trials=32
figure wang_liu_cui experiment=wang_liu_cui trials=8
figure jiang_cheng_yu experiment=jiang_cheng_yu
figure groups experiment=groups trials=16
figure mobility experiment=mobility trials=8
figure comparison experiment=comparison trials=16
figure authors experiment=authors trials=8
figure phase_diagram experiment=phase_diagram trials=4
figure hybrid experiment=hybrid trials=2
figure few_pilots experiment=few_pilots trials=16
figure ray_traced experiment=ray_traced trials=32
figure settings experiment=settings trials=16
figure paths_snr experiment=paths_snr trials=16
figure net_rate experiment=net_rate trials=8
figure wideband experiment=wideband trials=4
figure coded experiment=coded trials=48
figure radios experiment=radios trials=4
figure near_field experiment=near_field trials=4
figure off_grid experiment=off_grid trials=2
for preset in iterations known_rows damping_butamp damping_bamp pilots elements; do
    figure "$preset" "experiment=$preset" trials=8
done
