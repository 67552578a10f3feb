name: unrolled
weights: null   # a file that rismp-train wrote
receiver: null  # what the weights must be for; needed only for a module:Class of your own
