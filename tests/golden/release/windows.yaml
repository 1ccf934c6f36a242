calib: [../text.txt]
samples: 4
seq-len: 16
pick: first
