module copy/component

go 1.24

require airlock v0.0.0

replace airlock => ../../../guest-sdk/go
