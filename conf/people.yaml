# Two files of people with names, a birth date and an address. It suits the files of `sparklink simulate`.
id: rec_id
fields:
  first:
    compare: ladder
    rungs: [{compare: jaro_winkler, at_least: [1, 0.92]}, nickname, initial]
  middle: exact
  last: {compare: jaro_winkler, at_least: [1, 0.94, 0.88], clean: [accents, punctuation]}
  sex: exact
  dob:
    compare: ladder
    rungs: [{compare: date, within: [0]}, day_month_swapped, {compare: date, within: [31]}]
  house: exact
  street: {compare: jaro_winkler, at_least: [1, 0.92], clean: [abbreviations]}
  zip: exact
