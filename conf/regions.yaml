# fastLink's two steps: first within each region, then the records that are left across regions.
id: rec_id
fields:
  first: jaro_winkler
  middle: exact
  last: jaro_winkler
  dob: {compare: date, within: [0, 31]}
  house: exact
  street: jaro_winkler
passes:
  - within: zip
  - across: zip
    fields: [first, middle, last, dob]
decide: {fdr: 0.01}
