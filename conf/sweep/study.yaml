# Tunes each method of the command line in its own search space, and ranks its best setting on new seeds.
name: study
study: true
