repo:
  namespace: nowag
