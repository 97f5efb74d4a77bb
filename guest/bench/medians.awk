# Turns "FILESYSTEM WORKLOAD RATE" lines into a table of medians.

!($2 in seen) { seen[$2]; workloads[++workload_count] = $2 }

# Keeps each list of rates sorted, by insertion.
{
    for (at = ++count[$1, $2]; at > 1 && rates[$1, $2, at - 1] > $3 + 0; at--)
        rates[$1, $2, at] = rates[$1, $2, at - 1]
    rates[$1, $2, at] = $3 + 0
}

function median(filesystem, workload,    n) {
    n = count[filesystem, workload]
    return (rates[filesystem, workload, int((n + 1) / 2)] + rates[filesystem, workload, int(n / 2) + 1]) / 2
}

END {
    printf "%-22s %10s %10s %7s\n", "operations a second", "tinyfs", "ext4", "ratio"
    for (i = 1; i <= workload_count; i++) {
        ours = median("tinyfs", workloads[i])
        theirs = median("ext4", workloads[i])
        printf "%-22s %10.0f %10.0f %7.2f\n", workloads[i], ours, theirs, theirs ? ours / theirs : 0
    }
    for (i = 1; i <= workload_count; i++)
        if (workloads[i] ~ /-10000$/ && (workloads[i] "0") in seen)
            printf "%s: each file costs tinyfs %.2f times as much as among 10000\n", workloads[i] "0",
                median("tinyfs", workloads[i]) / median("tinyfs", workloads[i] "0")
}
