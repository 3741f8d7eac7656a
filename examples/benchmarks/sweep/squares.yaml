# On one core, the seconds pay for 2,000 to 3,000 calls of SSBroyden.
name: squares
title: "LevenbergMarquardt beside SSBroyden, in the same seconds"
common: seed=0,1,2 trainer.precision=64-true evaluations=40 wandb.mode=disabled
problems:
  poisson:
    title: "Poisson"
    with: dataset=poisson budget.seconds=20
  helmholtz:
    title: "Helmholtz, stiff"
    with: dataset=poisson dataset.solution=waves dataset.wave_number=1 dataset.edge_weight=1000 budget.seconds=20
  burgers:
    title: "Burgers"
    with: dataset=burgers budget.seconds=32
  fit:
    title: "Fit"
    with: dataset=surface budget.seconds=13
  wide:
    title: "Wide fit"
    with: dataset=surface model.widths=[2,80,80,80,1] budget.seconds=55
  transport:
    title: "Transport"
    with: dataset=unit_square model=transport budget.seconds=20
  kovasznay:
    title: "Kovasznay flow"
    with: dataset=unit_square dataset.count=300 model=kovasznay budget.seconds=28
parts:
  - runs:
      - optimizer=levenberg_marquardt,ssbroyden
