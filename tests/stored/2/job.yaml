id: rec_id
fields:
  first: {compare: jaro_winkler, at_least: [1, 0.94, 0.88]}
  middle: {compare: exact}
  last: {compare: jaro_winkler, at_least: [1, 0.94, 0.88]}
  sex: {compare: exact}
  dob: {compare: date, within: [0, 31]}
  house: {compare: exact}
  street: {compare: text, at_least: [1, 0.6, 0.3], role: address}
  zip: {compare: exact}
