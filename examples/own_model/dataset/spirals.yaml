_target_: spirals.spirals
name: spirals
size: 3000
