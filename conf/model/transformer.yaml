name: transformer
l2: 0.0
width: 64
layers: 2
heads: 4
