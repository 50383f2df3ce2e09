id: rec_id
fields:
  first: {compare: jaro_winkler, at_least: [1, 0.94, 0.88]}
  middle: {compare: exact}
  last: {compare: jaro_winkler, at_least: [1, 0.94, 0.88]}
  sex: {compare: exact}
  dob: {compare: date, within: [0, 31]}
  house: {compare: exact}
  street: {compare: jaro_winkler, at_least: [1, 0.92]}
  zip: {compare: exact}
