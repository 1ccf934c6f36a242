#include <stdio.h>
#include <string.h>

#include "../check.h"
#include "base/numbers.h"
#include "request/request.h"
#include "request/values.h"

#define WORDS(...) (int)NW_COUNT(((const char *[]){__VA_ARGS__})), ((const char *[]){__VA_ARGS__})

static nw_job job_with(const char *name, const char *value)
{
    nw_request request = {0};
    assert_ok(nw_option_assign(nw_option_find(name), value, &request));
    return request.job;
}

static void assert_refused(int count, const char *const *arguments, const char *expected)
{
    nw_request request;
    nw_status status = nw_request_parse(count, arguments, &request);
    if (status == NW_OK)
        status = nw_request_check(&request);
    nw_request_free(&request);
    assert_int_equal(status, NW_BAD_INPUT);
    if (!strstr(nw_message(), expected))
        fail_msg("\"%s\" lacks \"%s\"", nw_message(), expected);
}

static void options_reach_their_fields(void **state)
{
    (void)state;
    nw_request request;
    assert_ok(
        nw_request_parse(WORDS("--json", "compress", "--calib", "a", "in", "--calib=b=c", "--calib", "d",
                               "--method=Prune", "--sparsity", "2:4", "--refine", "--overwrite",
                               "--no-overwrite", "--seed=1", "--seed", "9223372036854775807", "--", "--out"),
                         &request));
    assert_ok(nw_request_check(&request));
    const nw_job *job = &request.job;
    assert_string_equal(job->model, "in");
    assert_string_equal(job->output, "--out");
    assert_int_equal(job->sweep.calib.count, 3);
    assert_string_equal(job->sweep.calib.items[0], "a");
    assert_string_equal(job->sweep.calib.items[1], "b=c");
    assert_string_equal(job->sweep.calib.items[2], "d");
    assert_int_equal(job->recipe.settings.method, NW_METHOD_PRUNE);
    assert_true(job->recipe.settings.sparsity.keep == 2 && job->recipe.settings.sparsity.group == 4);
    assert_true(request.json && job->recipe.settings.refine && !job->overwrite);
    assert_int_equal(job->sweep.seed, INT64_MAX);
    assert_int_equal(job->recipe.settings.dim, 6);
    nw_request_free(&request);
}

static void units_are_understood(void **state)
{
    (void)state;
    assert_int_equal(job_with("memory", "8G").sweep.memory, 8LL << 30);
    assert_int_equal(job_with("memory", "1.5 GiB").sweep.memory, 3LL << 29);
    assert_int_equal(job_with("memory", "512mb").sweep.memory, 512 << 20);
    assert_int_equal(job_with("memory", "4096").sweep.memory, 4096);
    assert_true(job_with("time-limit", "0.25").sweep.time_limit == 0.25);
    assert_true(job_with("time-limit", "15m").sweep.time_limit == 900);
    assert_true(job_with("time-limit", "1.5h").sweep.time_limit == 5400);
    assert_true(job_with("time-limit", "36:00:01").sweep.time_limit == 129601);
    assert_true(job_with("time-limit", "1-12:00:01").sweep.time_limit == 129601);
    assert_true(job_with("sparsity", "30%").recipe.settings.sparsity.fraction == 0.3);
    assert_true(job_with("learning-rate", "1e-6").finetune.learning_rate == 1e-6);
    assert_int_equal(job_with("dtype", "BF16").export.dtype, 2);
}

static void doubtful_values_are_refused(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"samples", ""},        {"samples", "0"},          {"samples", "-1"},
        {"samples", "12x"},     {"samples", " 12"},        {"samples", "1.5"},
        {"samples", "0x10"},    {"samples", "1,024"},      {"seed", "9223372036854775808"},
        {"bits", "nan"},        {"bits", "inf"},           {"bits", "0x2"},
        {"bits", "2,5"},        {"bits", "1e999"},         {"memory", "8Q"},
        {"memory", "G"},        {"memory", "-1G"},         {"memory", "9999999999T"},
        {"time-limit", "1:30"}, {"time-limit", "1:60:00"}, {"time-limit", "1w"},
        {"sparsity", "50"},     {"sparsity", "4:2"},       {"sparsity", "2:4:8"},
        {"sparsity", "0:4"},    {"method", "v"},           {"refine", "maybe"},
        {"scratch", ""},
    };
    for (size_t at = 0; at < NW_COUNT(cases); at++) {
        nw_request request = {0};
        if (nw_option_assign(nw_option_find(cases[at][0]), cases[at][1], &request) != NW_BAD_INPUT)
            fail_msg("--%s took \"%s\"", cases[at][0], cases[at][1]);
    }
}

static void mistakes_are_named(void **state)
{
    (void)state;
    assert_refused(0, NULL, "no command");
    assert_refused(WORDS("compres"), "did you mean compress?");
    assert_refused(WORDS("compress", "--sparsty=0.5"), "--sparsty; did you mean --sparsity?");
    assert_refused(WORDS("compress", "--calibration", "a"), "did you mean --calib?");
    assert_refused(WORDS("compress", "-dim", "2"), "did you mean --dim?");
    assert_refused(WORDS("compress", "--no-dim"), "unknown option");
    assert_refused(WORDS("compress", "--output", "a"), "second operand");
    assert_refused(WORDS("compress", "--calib", "--json"), "--calib needs a value");
    assert_refused(WORDS("compress", "--job=a", "--job=b"), "twice");
    assert_refused(WORDS("compress", "a"), "needs STORE");
    assert_refused(WORDS("compress", "a", "b"), "needs --calib or --stats");
    assert_refused(WORDS("compress", "a", "b", "--calib=c", "--bits=2.1"), "whole");
    assert_refused(WORDS("finetune", "a", "b", "--dense=c"), "needs --calib");
    assert_refused(WORDS("info", "a", "b"), "too many");
    assert_refused(WORDS("eval", "a", "--dim=2"), "--dim does not apply to eval");
}

/* Guards the table itself: each default is a value that its own option takes. */
static void defaults_can_be_typed(void **state)
{
    (void)state;
    for (const nw_option *option = nw_options; option->name; option++) {
        assert_ptr_equal(nw_option_find(option->name), option);
        nw_option_text shown = nw_option_default(option);
        nw_request request = {0};
        if (shown.text[0] && !option->fallback)
            assert_ok(nw_option_assign(option, shown.text, &request));
        if (!option->operand && nw_option_applies(option, nw_command_find("compress")))
            assert_true(nw_option_applies(option, nw_command_find("plan")));
    }
}

static void random_sizes_and_times_survive_the_trip(void **state)
{
    (void)state;
    for (uint64_t trial = 0; trial < 1000; trial++) {
        long long count = 1 + (long long)(nw_random(1, trial) % 1000000), unit = (long long)(trial % 4);
        char text[64];
        snprintf(text, sizeof text, "%lld%c", count, "KMGT"[unit]);
        assert_int_equal(job_with("memory", text).sweep.memory, count << 10 * (unit + 1));
        snprintf(text, sizeof text, "%lld-%02lld:%02lld:%02lld", count / 86400, count / 3600 % 24,
                 count / 60 % 60, count % 60);
        assert_true(job_with("time-limit", text).sweep.time_limit == (double)count);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(options_reach_their_fields),
        cmocka_unit_test(units_are_understood),
        cmocka_unit_test(doubtful_values_are_refused),
        cmocka_unit_test(mistakes_are_named),
        cmocka_unit_test(defaults_can_be_typed),
        cmocka_unit_test(random_sizes_and_times_survive_the_trip),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
