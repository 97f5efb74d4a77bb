# shellcheck shell=bash
# `crash-test --report` writes a page that Chromium shows, XML that junitparser reads, and JSON.
# where: host
# kernels: 6.12
# timeout: 900

libraries=lib/x86_64-linux-gnu

# python ARGUMENT...: Debian's Python, with junitparser. The package brings one if the host has none.
python() {
    local root program=/usr/bin/python3
    root=$(debian_package python3-junitparser)
    [[ ! -x $root$program ]] || program=$root$program
    LD_LIBRARY_PATH=$root/usr/$libraries:$root/$libraries PYTHONDONTWRITEBYTECODE=1 \
        PYTHONPATH=$root/usr/lib/python3/dist-packages "$program" "$@"
}

# junit_cases FILE: prints a line for each test case, with its outcome and message.
junit_cases() {
    python - "$1" <<'END'
import sys, junitparser
for suite in junitparser.JUnitXml.fromfile(sys.argv[1]):
    for case in suite:
        outcomes = [f"{type(one).__name__}: {one.message}" for one in case.result]
        print(case.name, "=>", *outcomes or ["passed"])
END
}

# browse PAGE: prints the document that Chromium has made of the page.
browse() {
    local root browser=(chromium) flags=(
        --headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
        --disable-component-update --disable-sync "--user-data-dir=$(mktemp -d "$PWD/profile.XXXXXX")"
    )
    ((EUID != 0)) || flags+=(--no-sandbox)
    if ! type -P chromium >/dev/null; then
        # The package's own script looks for the browser in /usr, so it cannot be used.
        root=$(debian_package chromium)
        browser=(env "LD_LIBRARY_PATH=$root/usr/$libraries:$root/$libraries:$root/usr/$libraries/pulseaudio")
        [[ -d /etc/fonts ]] || browser+=("FONTCONFIG_SYSROOT=$root")
        browser+=("$root/usr/lib/chromium/chromium")
    fi
    HOME=$PWD "${browser[@]}" "${flags[@]}" --dump-dom "file://$PWD/$1" 2>chromium.log
}

test_a_failure_is_told_in_each_format_and_a_name_like_markup_stays_text() {
    local name='<img src=x>&amp;' as_text='&lt;img src=x&gt;&amp;amp;' page
    assert_status 1 radixblk crash-test --jobs 1 --max-failures 1 --no-trial --no-model --json \
        --report page.HTML --report junit.xml --report report.json \
        --setup "seq 20000 >'$name'" -- gzip -6 "$name" >printed
    cmp printed report.json

    junit_cases junit.xml >cases
    assert_contains "=> Failure: FAILED: $name is gone, and $name.gz is" "$(<cases)"
    assert_contains "the search for crash states =>" "$(<cases)"

    page=$(browse page.HTML)
    assert_contains "<strong>Failed</strong>" "$page"
    assert_contains ">gzip -6 " "$page"
    assert_contains "<h2>$as_text is gone, and $as_text.gz is" "$page"
    assert_contains "fsync $as_text.gz before <code>unlink $as_text</code>" "$page"
    assert_contains "<th scope=\"row\">$as_text.gz</th>" "$page"
    assert_contains "<b>write</b><small>" "$(grep -o '<span class="chip lost" title.*' <<<"$page")"
    assert_contains "<i>add here</i>" "$page"
    assert_contains '<th class="cut">' "$page"
    assert_contains "radixblk crash-test ./crash-" "$page"
    assert_fails '' grep -E '<(img|script|link)' <<<"$page"

    # The log that was kept gives a verdict on raw images, which needs no guest.
    local images=(radixblk crash-test ./crash-*.log --jobs 1 --states 2)
    "${images[@]}" --check 'test -s {}' --report junit.xml
    assert_contains "=> Skipped: INCOMPLETE: --states left out" "$(junit_cases junit.xml)"
    ln -s /dev/full full.xml
    assert_status 125 "${images[@]}" --check 'test -s {}' --report full.xml
    assert_contains "cannot write full.xml" "$stderr"
    assert_status 1 "${images[@]}" --check 'false {}' --report full.xml --report page.HTML
    assert_contains "power cut after" "$(<page.HTML)"
}

test_an_error_takes_the_place_of_an_earlier_report() {
    echo stale | tee page.html junit.xml >report.json
    assert_status 2 radixblk crash-test '<lost>.log' --fs ext4 --json \
        --report page.html --report junit.xml --report report.json >printed
    cmp printed report.json
    assert_contains "<lost>.log" "$(junit_cases junit.xml | grep '=> Error: ')"
    assert_contains "&lt;lost&gt;.log" "$(<page.html)"
}

test_a_file_that_cannot_be_a_report_is_refused_before_the_test() {
    assert_status 2 radixblk crash-test --report report.txt -- true
    assert_contains "ends in .html, .xml or .json" "$stderr"
    assert_status 2 radixblk crash-test --report nowhere/report.xml -- true
    assert_equal "radixblk: --report nowhere/report.xml: its folder does not exist" "$stderr"
}
